# The paper's adaptation to Korean tokenizers, of the embeddings and the head.
# For the whole model add --set model=adapt-qwen2.5-1.5b-full, with another output folder.
tokenizers:
  bpe: {baseline: bpe}
  bpe-mecab: {baseline: bpe-mecab}
  unigram: {baseline: unigram}
  superbpe: {baseline: superbpe}
  thundertok: paper-korean
sample_documents: 100000
base_model: Qwen/Qwen2.5-1.5B
model: adapt-qwen2.5-1.5b
tasks: [korean-choice]
