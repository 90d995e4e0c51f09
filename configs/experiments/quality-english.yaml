# Bits per byte at equal bytes. A run takes about six minutes on one core. The results are in docs/results.md.
tokenizers:
  bpe: {baseline: bpe, digits: single}
  general-apart: {config: general, digits: single, whole_runs: "", seeds: 500000, punctuation: apart}
  thundertok-apart: {digits: single, punctuation: apart}
  general-anywhere: {config: general, digits: single, whole_runs: "", seeds: 500000, punctuation: anywhere}
  general-after-words: {config: general, digits: single, whole_runs: "", seeds: 500000, punctuation: after-words}
  thundertok: {digits: single}
vocab_size: 8000
sample_bytes: 30MB
model: {config: llama-small, composed_embeddings: true}
seeds: [0, 1, 2]
sentences: 0
variants:
  bpe-plain: {tokenizer: bpe, composed_embeddings: false}
  thundertok-plain: {tokenizer: thundertok, composed_embeddings: false}
  general-apart-plain: {tokenizer: general-apart, composed_embeddings: false}
  # As many tokens as BPE's models get in their 800 steps.
  thundertok-apart-equal-tokens: {tokenizer: thundertok-apart, tokens: 1377000}
  # Twice as wide, on 8 MB. These take three to four times as long.
  bpe-wide: {tokenizer: bpe, hidden_size: 128, intermediate_size: 384, steps: 1250}
  thundertok-apart-wide: {tokenizer: thundertok-apart, hidden_size: 128, intermediate_size: 384, steps: 1250}
