"""The workers that run both stages: their shards, their memory, and how the driver asks them."""
