"""The one exception that users are meant to see."""

from importlib import import_module
from types import ModuleType


class ThunderTokError(ValueError):
    """Bad input. The message is one line that names the place, the cause and the way out."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ThunderTokError(
            f"{purpose} needs the {module} package. In the checkout, run: pip install '.[{extra}]'"
        ) from error
