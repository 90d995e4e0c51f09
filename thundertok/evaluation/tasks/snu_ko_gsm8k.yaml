include: gsm8k.yaml
dataset_path: thunder-research-group/SNU_Ko-GSM8K
dataset_name: null
fewshot_split: test
doc_to_text: "문제: {{question}}\n답:"
generation_kwargs: {until: ["문제:", "</s>", "<|im_end|>"], max_gen_toks: 2048}
