# The paper's first ablation: any substring may be a token, whatever characters and words it cuts.
partial_characters: any
phrases: any
# For Korean add --set max_token_bytes=16, or there are more distinct substrings than can be ranked.
