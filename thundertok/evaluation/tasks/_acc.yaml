output_type: multiple_choice
metric_list:
  - {metric: acc, aggregation: mean, higher_is_better: true}
