# The paper's adaptation of Qwen/Qwen2.5-1.5B: the embeddings and the head alone.
train: embeddings
tokens: 2000000000
learning_rate: 2.0e-5
micro_batch_size: auto
loss_chunk: 2048
device: gpu
