"""The one exception that users are meant to see."""

import re
from importlib import import_module
from pathlib import Path
from types import ModuleType

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class ThunderTokError(ValueError):
    """Bad input. The message is one line that names the place, the cause and the way out."""

    def __init__(self, message: str) -> None:
        super().__init__(escaped(message))


def escaped(text: str) -> str:
    """The name of a file may hold a line break, or codes that a terminal would obey."""
    return _CONTROLS.sub(lambda match: f"<U+{ord(match[0]):04X}>", text)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        # By its name, pip adds the extra to the copy that is installed. A checkout may not be installed.
        is_checkout = Path(__file__).parents[1].joinpath("pyproject.toml").exists()
        advice = "In the checkout, run: pip install '." if is_checkout else "Run: pip install 'thundertok"
        raise ThunderTokError(f"{purpose} needs the {module} package. {advice}[{extra}]'") from error
