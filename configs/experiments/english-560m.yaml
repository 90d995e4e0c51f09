# The paper's smaller English models: multiple choice, fertility and inference time.
tokenizers:
  bpe: {baseline: bpe}
  unigram: {baseline: unigram}
  superbpe: {baseline: superbpe}
  thundertok: paper-english
sample_documents: 100000
model: {config: llama-560m, tokens: 10000000000, composed_embeddings: false, word_credit: false}
seeds: [0, 1, 2, 3, 4]
tasks: [english-choice]
