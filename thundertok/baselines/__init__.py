"""The tokenizers that Thunder-Tok is measured against."""

from thundertok.baselines.train import train_baseline
from thundertok.loading.loader import AnyTokenizer, load_tokenizer

__all__ = ["AnyTokenizer", "load_tokenizer", "train_baseline"]
