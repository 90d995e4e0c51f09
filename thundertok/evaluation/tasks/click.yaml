# One task over all rows, where lm-eval has a group of eleven that ask for letters.
include: _npsq.yaml
dataset_path: EunsuKim/CLIcK
test_split: train
doc_to_text: query
doc_to_choice: choices
doc_to_target: gold
metadata:
  cue: "정답:"
  schema: !function thundertok.evaluation.schemas.Click
  prepare: !function thundertok.evaluation.prompts.click_row
