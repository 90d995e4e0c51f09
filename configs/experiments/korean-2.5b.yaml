# The paper's larger Korean models: multiple choice.
tokenizers:
  bpe: {baseline: bpe}
  bpe-mecab: {baseline: bpe-mecab}
  unigram: {baseline: unigram}
  superbpe: {baseline: superbpe}
  thundertok: paper-korean
sample_documents: 100000
model: {config: llama-2.5b, tokens: 50000000000, composed_embeddings: false, word_credit: false}
tasks: [korean-choice]
