"""The tokenizers that Thunder-Tok is measured against."""

from thundertok.baselines.loader import AnyTokenizer, load_tokenizer
from thundertok.baselines.train import train_baseline

__all__ = ["AnyTokenizer", "load_tokenizer", "train_baseline"]
