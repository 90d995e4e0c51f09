include: _instructions.yaml
dataset_path: thunder-research-group/SNU_Ko-IFEval
test_split: test
process_results: !function thundertok.evaluation.prompts.judge_korean
metadata:
  chat: true
  check: !function thundertok.evaluation.instructions.check_korean_row
  sentence_splitter: !function thundertok.evaluation.instructions.language.sentence_splitter
  schema: !function thundertok.evaluation.schemas.KoIfEval
