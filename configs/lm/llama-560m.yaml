# The paper's 560M model, as its table prints it. With 128,000 ids that makes 438M parameters.
# `intermediate_size: 4096` with `tie_embeddings: true` makes 534M.
hidden_size: 1024
intermediate_size: 1024
layers: 24
heads: 16
steps: 40000
micro_batch_size: auto
loss_chunk: 2048
