# The last problem of an article is asked, after the others with their answers.
include: _acc.yaml
dataset_path: EleutherAI/race
dataset_name: high
test_split: test
doc_to_text: !function lm_eval.tasks.race.preprocess_race.doc_to_text
doc_to_choice: !function lm_eval.tasks.race.preprocess_race.doc_to_choice
doc_to_target: !function lm_eval.tasks.race.preprocess_race.doc_to_target
metadata:
  schema: !function thundertok.evaluation.schemas.Race
  prepare: !function thundertok.evaluation.prompts.race_row
