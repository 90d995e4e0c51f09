# About an hour on two cores with 200 MB of text.
tokenizers:
  bpe: {baseline: bpe}
  superbpe: {baseline: superbpe}
  thundertok:
  compact: compact
vocab_size: 8000
sample_bytes: 50MB
model: {config: llama-tiny, steps: 1200, micro_batch_size: 16, precision: bf16, validation_sequences: 64}
seeds: [0, 1]
tasks: [hellaswag, piqa, commonsense_qa]
