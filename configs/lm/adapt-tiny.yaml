# For a model of distilgpt2's size on a CPU. So few steps need a higher rate than the paper's.
train: embeddings
steps: 15
sequence_length: 128
batch_size: 4
learning_rate: 1.0e-3
warmup_share: 0.05
log_every: 5
validate_every: 15
validation_sequences: 16
checkpoint_every: 15
