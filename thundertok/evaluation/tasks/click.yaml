# One task over all rows, where lm-eval has a group of eleven with the same prompt.
include: _npsq.yaml
dataset_path: EunsuKim/CLIcK
test_split: train
doc_to_text: !function lm_eval.tasks.click.click_cul.utils.get_context
doc_to_choice: !function lm_eval.tasks.click.click_cul.utils.get_choices
doc_to_target: !function lm_eval.tasks.click.click_cul.utils.get_target
metadata:
  cue: "정답:"
  schema: !function thundertok.evaluation.schemas.Click
