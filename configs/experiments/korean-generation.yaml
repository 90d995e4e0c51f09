# The paper's generation benchmarks. Given the output folder of korean-2.5b, it fine-tunes the models there.
# Name the conversations with --set finetune_data=FILES. The paper gives no settings for this stage.
tokenizers:
  bpe: {baseline: bpe}
  bpe-mecab: {baseline: bpe-mecab}
  unigram: {baseline: unigram}
  superbpe: {baseline: superbpe}
  thundertok: paper-korean
sample_documents: 100000
model: {config: llama-2.5b, tokens: 50000000000, composed_embeddings: false, word_credit: false}
finetune: {passes: 1, zero_stage: 2}
tasks: [korean]
