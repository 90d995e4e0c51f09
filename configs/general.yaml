# For a corpus of code and many languages. Pass --balance with it.
cuts: lines
digits: left
phrases: boundaries
min_places: 3
score: savings
token_cost: 30
max_token_characters: 32
seeds: 1500000
prune_percent: 20
