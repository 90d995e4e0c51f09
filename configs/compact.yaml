# Fewer tokens than the paper's recipe. A phrase is still whole words, but punctuation counts as a word boundary.
# In a very small model it cost 1.2% in bits per byte, within the noise: see docs/results.md.
phrases: punctuation
score: savings
token_cost: 30
max_token_characters: 24
seeds: 1500000
prune_percent: 20
