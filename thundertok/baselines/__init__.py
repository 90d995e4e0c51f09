"""Other people's tokenizers: training those that ours is measured against, and loading any."""

from typing import TYPE_CHECKING, Any

from thundertok.baselines.loader import load_tokenizer

if TYPE_CHECKING:
    from thundertok.baselines.train import train_baseline

__all__ = ["load_tokenizer", "train_baseline"]


def __getattr__(name: str) -> Any:
    """A server that only loads a tokenizer lacks the libraries that read a corpus."""
    if name != "train_baseline":
        raise AttributeError(name)
    from thundertok.baselines.train import train_baseline

    return train_baseline
