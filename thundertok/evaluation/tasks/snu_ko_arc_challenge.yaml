include: arc_challenge.yaml
dataset_path: thunder-research-group/SNU_Ko-ARC
dataset_name: challenge
training_split: null
fewshot_split: test
doc_to_text: "질문: {{question}}\n답변:"
metadata:
  cue: "답변:"
  schema: !function thundertok.evaluation.schemas.Arc
