# For a corpus of code and many languages. Pass --balance with it.
cuts: lines
digits: left
phrases: boundaries
punctuation: apart
min_places: 8
score: savings
token_cost: 45
# These two make ties rare, which llama.cpp breaks otherwise than we do.
score_scale: 4
whole_runs: " -=*#/"
max_token_characters: 48
max_token_bytes: 48
seeds: 3000000
prune_percent: 20
