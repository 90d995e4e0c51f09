# The paper's English ablations, against its full recipe.
tokenizers:
  thundertok: paper-english
  no-filter: {config: ablation-no-filter, max_token_bytes: 16}
  score-only: {config: ablation-score-only, max_token_bytes: 16}
sample_documents: 100000
model: {config: llama-560m, tokens: 10000000000, composed_embeddings: false, word_credit: false}
seeds: [0, 1, 2, 3, 4]
tasks: [english-choice]
