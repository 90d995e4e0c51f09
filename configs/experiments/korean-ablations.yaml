# The paper's Korean ablations, against its full recipe.
tokenizers:
  thundertok: paper-korean
  no-filter: {config: ablation-no-filter, max_token_bytes: 48, max_token_characters: 48}
  score-only: {config: ablation-score-only, max_token_bytes: 48, max_token_characters: 48}
sample_documents: 100000
model: {config: llama-560m, tokens: 10000000000, composed_embeddings: false, word_credit: false}
seeds: [0, 1, 2, 3, 4]
tasks: [korean-choice]
