# The paper's first ablation: any substring may be a token, whatever characters and words it cuts.
config: paper
partial_characters: any
phrases: any
# For the paper's Korean length add --set max_token_bytes=48 --set max_token_characters=48.
