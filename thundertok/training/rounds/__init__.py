"""The second stage: segmenting the corpus, scoring the tokens and pruning them, round after round."""
