"""The files that `--required-tokens` and `--banned-tokens` name."""

import codecs
import json
import re
from contextlib import suppress
from pathlib import Path

from thundertok.errors import ThunderTokError


def read_token_list(file: str) -> list[str]:
    """One token a line, with its spaces. A line that is a JSON string stands for that string."""
    try:
        data = Path(file).read_bytes()
    except OSError as error:
        raise ThunderTokError(f"{file}: {error.strerror}. Name a file with one token a line.") from None
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ThunderTokError(f"{file}, line {line}: not valid UTF-8. Save the file as UTF-8.") from None
    if "\0" in text:
        raise ThunderTokError(f"{file}: holds NUL, as UTF-16 and binary files do. Save the file as UTF-8.")
    return [_unquote(line) for line in re.split(r"\r\n?|\n", text) if line]


def _unquote(line: str) -> str:
    with suppress(ValueError):
        if line.startswith('"'):
            return str(json.loads(line))
    return line
