"""A whole comparison of tokenizers in language models. docs/experiments.md is the manual."""
