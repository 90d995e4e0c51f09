"""Other people's tokenizers: training those that ours is measured against, and loading any."""

from thundertok.baselines.loader import load_tokenizer
from thundertok.baselines.train import train_baseline

__all__ = ["load_tokenizer", "train_baseline"]
