"""Thunder-Tok: multi-word tokenizers that need fewer tokens than BPE."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from thundertok.errors import ThunderTokError
from thundertok.version import __version__ as __version__

if TYPE_CHECKING:
    from thundertok.api import train
    from thundertok.tokenizer.tokenizer import Tokenizer
    from thundertok.training.config import TrainConfig

__all__ = ["ThunderTokError", "Tokenizer", "TrainConfig", "train"]

# Loaded on first use, so that `--help` does not wait for Numba and encoding does not wait for training.
_HOMES = {
    "Tokenizer": "thundertok.tokenizer.tokenizer",
    "TrainConfig": "thundertok.training.config",
    "train": "thundertok.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'thundertok' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
