include: _npsq.yaml
dataset_path: skt/kobest_v1
dataset_name: hellaswag
test_split: test
doc_to_text: query
doc_to_choice: choices
doc_to_target: gold
metadata:
  cue: ""
  schema: !function thundertok.evaluation.schemas.KoHellaSwag
  prepare: !function thundertok.evaluation.prompts.korean_hellaswag_row
