# The paper's adaptation of Qwen/Qwen2.5-1.5B: the whole model.
train: all
tokens: 50000000000
learning_rate: 2.0e-5
zero_stage: 2
device: gpu
