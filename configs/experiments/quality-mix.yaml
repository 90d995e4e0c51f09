# Bits per byte at equal bytes, for each value of the held-out text's column `group`.
tokenizers:
  bpe: {baseline: bpe, digits: single}
  general: {config: general, digits: single, whole_runs: "", seeds: 500000, punctuation: apart}
  general-anywhere: {config: general, digits: single, whole_runs: "", seeds: 500000, punctuation: anywhere}
vocab_size: 16000
sample_bytes: 30MB
model: {config: llama-small, composed_embeddings: true, steps: 600}
seeds: [0, 1, 2]
by: group
sentences: 0
