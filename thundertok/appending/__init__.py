"""Appending merges to a published BPE, so that each new token stands for a run of its old ids."""
