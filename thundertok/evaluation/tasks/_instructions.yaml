output_type: generate_until
doc_to_text: prompt
doc_to_target: 0
generation_kwargs: {until: [], max_gen_toks: 1280}
metric_list:
  - {metric: prompt_level_strict_acc, aggregation: mean, higher_is_better: true}
  - {metric: prompt_level_loose_acc, aggregation: mean, higher_is_better: true}
  - metric: inst_level_strict_acc
    aggregation: !function thundertok.evaluation.prompts.share_followed
    higher_is_better: true
  - metric: inst_level_loose_acc
    aggregation: !function thundertok.evaluation.prompts.share_followed
    higher_is_better: true
