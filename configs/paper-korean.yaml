# The paper's settings for Korean (appendices A and D).
# Partial characters need the ByteLevel form of tokenizer.json, which tokenizers 1.0 does not load.
config: paper
vocab_size: 128000
seeds: 1000000
max_token_bytes: 48
max_token_characters: 48
partial_characters: isolated
sample_documents: 100000
