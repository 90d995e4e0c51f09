"""The files that `--required-tokens` and `--banned-tokens` name."""

import io
import json
from contextlib import suppress
from pathlib import Path

from thundertok.errors import ThunderTokError


def read_token_list(file: str) -> list[str]:
    """One token a line, with its spaces. A line that is a JSON string stands for that string."""
    from thundertok.storage.streams import as_text, encoding_of, text_lines

    try:
        data = Path(file).read_bytes()
    except OSError as error:
        raise ThunderTokError(f"{file}: {error.strerror}. Name a file with one token a line.") from None
    text = as_text(io.BytesIO(data), encoding_of(data))
    lines = text_lines(
        text, file, "not valid UTF-8, or no token. Save the file as UTF-8, with one token a line"
    )
    return [_unquote(line) for line in lines if line]


def _unquote(line: str) -> str:
    with suppress(ValueError):
        if line.startswith('"'):
            return str(json.loads(line))
    return line
