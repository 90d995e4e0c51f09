"""Documents to a vocabulary: shards, seeds, scores, pruning."""
