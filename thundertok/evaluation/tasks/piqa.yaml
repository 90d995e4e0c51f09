include: _npsq.yaml
dataset_path: baber/piqa
validation_split: validation
doc_to_text: "Question: {{goal}}\nAnswer:"
doc_to_choice: "{{[sol1, sol2]}}"
doc_to_target: label
metadata:
  cue: "Answer:"
  schema: !function thundertok.evaluation.schemas.Piqa
