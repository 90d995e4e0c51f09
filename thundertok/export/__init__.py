"""Tokenizers, models and token streams in the forms that other people's programs read."""

from thundertok.export.driver import export

__all__ = ["export"]
