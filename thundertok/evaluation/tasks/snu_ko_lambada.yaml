include: _acc.yaml
dataset_path: thunder-research-group/SNU_Ko-LAMBADA
test_split: test
doc_to_text: context
doc_to_choice: choices
doc_to_target: 0
target_delimiter: ""
metadata:
  schema: !function thundertok.evaluation.schemas.Lambada
  prepare: !function thundertok.evaluation.prompts.lambada_row
