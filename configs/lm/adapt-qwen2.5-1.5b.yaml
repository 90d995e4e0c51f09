# The paper's adaptation of Qwen/Qwen2.5-1.5B: the embeddings and the head alone.
train: embeddings
tokens: 2000000000
learning_rate: 2.0e-5
device: gpu
