# Bits per byte at equal bytes. A run takes a few minutes on one core. The results are in docs/results.md.
tokenizers:
  bpe: {baseline: bpe, digits: single}
  default: {digits: single}
  default-apart: {digits: single, punctuation: apart, shortcuts: false}
  # Punctuation joins the word after it, and so tokens cross the ends of sentences.
  across-sentences: {digits: single, split_sentences: false, punctuation: apart, min_places: 8, drop_secrets: false, balance: false, whole_runs: "", seeds: 500000, shortcuts: false}
  paper: {config: paper, digits: single}
  paper-apart: {config: paper, digits: single, punctuation: apart}
vocab_size: 8000
sample_bytes: 30MB
model: {config: llama-small, word_credit: false}  # As the results were measured.
seeds: [0, 1, 2]
sentences: 0
variants:
  bpe-plain: {tokenizer: bpe, composed_embeddings: false}
  paper-plain: {tokenizer: paper, composed_embeddings: false}
  across-sentences-plain: {tokenizer: across-sentences, composed_embeddings: false}
