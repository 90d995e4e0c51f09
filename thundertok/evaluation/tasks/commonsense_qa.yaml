# As cloze: the text of each choice is scored, where lm-eval's own file scores its letter.
include: _acc.yaml
dataset_path: tau/commonsense_qa
validation_split: validation
doc_to_text: "Question: {{question.strip()}}\nAnswer:"
doc_to_choice: "{{choices.text}}"
doc_to_target: "{{choices.label.index(answerKey)}}"
metadata:
  schema: !function thundertok.evaluation.schemas.Arc
