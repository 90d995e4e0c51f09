include: _npsq.yaml
dataset_path: Rowan/hellaswag
validation_split: validation
doc_to_text: query
doc_to_choice: choices
doc_to_target: gold
metadata:
  cue: ""
  schema: !function thundertok.evaluation.schemas.HellaSwag
  prepare: !function thundertok.evaluation.prompts.hellaswag_row
