# The paper's larger English models: multiple choice.
tokenizers:
  bpe: {baseline: bpe}
  unigram: {baseline: unigram}
  superbpe: {baseline: superbpe}
  thundertok: paper-english
sample_documents: 100000
model: {config: llama-2.5b, tokens: 50000000000, composed_embeddings: false, word_credit: false}
tasks: [english-choice]
