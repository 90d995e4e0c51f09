# For a corpus of code and many languages. Pass --balance with it.
cuts: lines
digits: left
phrases: boundaries
min_places: 8
score: savings
token_cost: 30
max_token_characters: 48
max_token_bytes: 48
seeds: 3000000
prune_percent: 20
