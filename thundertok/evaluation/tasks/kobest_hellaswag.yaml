include: _npsq.yaml
dataset_path: skt/kobest_v1
dataset_name: hellaswag
test_split: test
process_docs: !function lm_eval.tasks.kobest.utils.hellaswag_process_doc
doc_to_text: query
doc_to_choice: choices
doc_to_target: gold
metadata:
  version: 1.0
  cue: ""
  fields: {context: text, ending_1: text, ending_2: text, ending_3: text, ending_4: text, label: number}
