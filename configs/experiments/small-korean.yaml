# About twenty minutes on two cores with 100 MB of text.
tokenizers:
  bpe: {baseline: bpe}
  thundertok:
  paper: paper
  inside-words: {config: paper, phrases: inside-words, seeds: 200000}
vocab_size: 8000
sample_bytes: 30MB
model: {config: llama-tiny, steps: 600, micro_batch_size: 16, precision: bf16, validation_sequences: 64}
seeds: [0, 1]
tasks: [kobest_copa]
sentences: 300
