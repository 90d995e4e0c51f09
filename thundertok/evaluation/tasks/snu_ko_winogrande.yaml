# As its authors ask it: a particle follows the blank with no space, so each choice is an option with the rest.
include: _acc.yaml
dataset_path: thunder-research-group/SNU_Ko-WinoGrande
test_split: test
doc_to_text: context
doc_to_choice: choices
doc_to_target: gold
metadata:
  schema: !function thundertok.evaluation.schemas.WinoGrande
  prepare: !function thundertok.evaluation.prompts.korean_winogrande_row
