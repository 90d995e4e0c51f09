# The paper's first ablation: any substring may be a token, whatever characters and words it cuts.
partial_characters: any
phrases: any
# With longer tokens, Korean has more distinct substrings than the sieves can thin out.
max_token_bytes: 16
