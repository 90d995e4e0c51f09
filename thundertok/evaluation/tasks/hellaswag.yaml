include: _npsq.yaml
dataset_path: Rowan/hellaswag
validation_split: validation
process_docs: !function lm_eval.tasks.hellaswag.utils.process_docs
doc_to_text: query
doc_to_choice: choices
doc_to_target: gold
metadata:
  version: 1.0
  cue: ""
  fields: {activity_label: text, ctx_a: text, ctx_b: text, endings: [text], label: text or number}
