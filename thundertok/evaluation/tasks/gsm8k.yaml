# The patterns are those of lm-eval's own file, so that the scores compare.
output_type: generate_until
dataset_path: openai/gsm8k
dataset_name: main
fewshot_split: train
test_split: test
doc_to_text: "Question: {{question}}\nAnswer:"
doc_to_target: answer
generation_kwargs: {until: ["Question:", "</s>", "<|im_end|>"], max_gen_toks: 256}
filter_list:
  - name: strict-match
    filter:
      - {function: regex, regex_pattern: '#### (\-?[0-9\.\,]+)'}
      - {function: take_first}
  - name: flexible-extract
    filter:
      - {function: regex, regex_pattern: '(-?[$0-9.,]{2,})|(-?[0-9]+)', group_select: -1}
      - {function: take_first}
metric_list:
  - metric: exact_match
    aggregation: mean
    higher_is_better: true
    ignore_case: true
    regexes_to_ignore: [',', '\$', '(?s).*#### ', '\.$']
metadata:
  schema: !function thundertok.evaluation.schemas.Gsm8k
