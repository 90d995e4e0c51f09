# The paper's recipe, with tokens of up to 16 whole characters.
cuts: paper
digits: learned
split_sentences: false
seeds: 1000000
min_places: 1
drop_secrets: false
max_token_characters: 16
max_token_bytes: 127
phrases: words
shortcuts: false
score: entropy
prune_percent: 25
token_cost: 0
score_scale: 1
whole_runs: ""
balance: false
balance_percent: 3.5
