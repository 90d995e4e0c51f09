"""The tokenizers that Thunder-Tok is measured against, and one way to load any tokenizer."""

from thundertok.baselines.loading import AnyTokenizer, load_tokenizer
from thundertok.baselines.train import train_baseline

__all__ = ["AnyTokenizer", "load_tokenizer", "train_baseline"]
