include: _instructions.yaml
dataset_path: google/IFEval
test_split: train
process_results: !function thundertok.evaluation.ifeval.judge
metadata:
  chat: true
  check: !function thundertok.evaluation.ifeval.check_row
  sentence_splitter: !function thundertok.evaluation.instructions.language.sentence_splitter
  schema: !function thundertok.evaluation.schemas.IfEval
