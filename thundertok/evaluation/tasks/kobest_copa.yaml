include: _acc.yaml
dataset_path: skt/kobest_v1
dataset_name: copa
test_split: test
doc_to_text: !function lm_eval.tasks.kobest.utils.copa_doc_to_text
doc_to_choice: !function lm_eval.tasks.kobest.utils.copa_doc_to_choice
doc_to_target: label
metadata:
  schema: !function thundertok.evaluation.schemas.Copa
