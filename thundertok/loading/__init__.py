"""One way to load any tokenizer: ours, a baseline, any tokenizer.json, or one on the Hub."""
