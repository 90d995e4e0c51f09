"""Token streams, and the language models that are trained on them. docs/language-models.md is the manual."""
