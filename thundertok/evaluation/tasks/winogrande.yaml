# Each option makes a context of its own, and the rest of the sentence is scored.
include: _acc.yaml
dataset_path: allenai/winogrande
dataset_name: winogrande_xl
training_split: train
validation_split: validation
doc_to_text: !function lm_eval.tasks.winogrande.preprocess_winogrande.doc_to_text
doc_to_choice: !function lm_eval.tasks.winogrande.preprocess_winogrande.doc_to_choice
doc_to_target: !function lm_eval.tasks.winogrande.preprocess_winogrande.doc_to_target
metadata:
  schema: !function thundertok.evaluation.schemas.WinoGrande
  prepare: !function thundertok.evaluation.prompts.winogrande_row
