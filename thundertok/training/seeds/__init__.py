"""The first stage: counting candidates in all shards, and choosing the most frequent as seeds."""
