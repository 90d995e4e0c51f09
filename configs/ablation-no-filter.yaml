# The paper's first ablation: any substring may be a token, whatever characters and words it cuts.
partial_characters: any
phrases: any
