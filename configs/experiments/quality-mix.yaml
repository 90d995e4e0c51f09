# Bits per byte at equal bytes, for each value of the held-out text's column `group`.
tokenizers:
  bpe: {baseline: bpe, digits: single}
  default: {digits: single}
  # Punctuation joins the word after it, and so tokens cross the ends of sentences.
  across-sentences: {digits: single, split_sentences: false, punctuation: apart, min_places: 8, drop_secrets: false, balance: false, whole_runs: "", seeds: 500000, shortcuts: false}
vocab_size: 16000
sample_bytes: 30MB
model: {config: llama-small, steps: 600, word_credit: false}  # As the results were measured.
seeds: [0, 1, 2]
by: group
sentences: 0
