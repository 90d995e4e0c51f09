# The paper's 2.5B model. It gives no number of key-value heads; LLaMA3's 8 make 2,538M parameters.
hidden_size: 2048
intermediate_size: 8192
layers: 32
heads: 16
key_value_heads: 8
steps: 80000
micro_batch_size: auto
loss_chunk: 2048
