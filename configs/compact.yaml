# Fewer tokens than the paper's recipe. A phrase is still whole words, but punctuation counts as a word boundary.
# docs/results.md has what it cost a very small model in bits per byte.
phrases: punctuation
score: savings
token_cost: 30
max_token_characters: 24
seeds: 1500000
prune_percent: 20
