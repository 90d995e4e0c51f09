# For a llama-tiny model on a CPU.
passes: 3
sequence_length: 128
batch_size: 16
micro_batch_size: 8
learning_rate: 1.0e-3
warmup_share: 0.05
validate_every: 100
checkpoint_every: 200
