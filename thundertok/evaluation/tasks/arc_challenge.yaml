include: _npsq.yaml
dataset_path: allenai/ai2_arc
dataset_name: ARC-Challenge
training_split: train
test_split: test
doc_to_text: "Question: {{question}}\nAnswer:"
doc_to_choice: "{{choices.text}}"
doc_to_target: "{{choices.label.index(answerKey)}}"
metadata:
  cue: "Answer:"
  schema: !function thundertok.evaluation.schemas.Arc
