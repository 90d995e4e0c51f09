"""Which fields of a file hold its text, where they are not called just what was asked for."""

import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from thundertok.corpus.reading.fields import LIKELY_NAMES, NoTextField, holds_text, printable

_USUAL = ("text",)
_LABEL = re.compile(
    r"(.*[ _.-])?(id|uuid|key|index|url|uri|link|path|file|filename|name|date|time|timestamp|hash|sha\d*|md5"
    r"|source|lang|language|labels?|category|type|kind|tags?|licen[cs]e|author|split|score|rating)",
    re.IGNORECASE,
)
_PROSE = re.compile(r"[^\W\d]\W*\s+\W*[^\W\d]|[^\W\x00-\u024f]{2}")  # Two words, or a script without spaces.


def choose_fields(
    wanted: tuple[str, ...], samples: Mapping[str, Sequence[Any]], place: str
) -> tuple[str, ...]:
    """`samples` has some values of each field. What cannot be settled stays, and fails its check."""
    by_case: dict[str, list[str]] = {}
    for name in samples:
        by_case.setdefault(name.casefold(), []).append(name)
    if wanted != _USUAL or "text" in samples:
        return tuple(name if name in samples else by_case.get(name.casefold(), [name])[0] for name in wanted)
    texts = [name for name, values in samples.items() if name and any(map(holds_text, values))]
    found = (
        by_case.get("text")
        or [name for name in texts if is_likely(name)]
        or [name for name in texts if not _LABEL.fullmatch(name) and _PROSE.search(str(list(samples[name])))]
    )
    if len(found) > 1:
        flags = [f"--text-field {shlex.quote(printable(name))}" for name in found[:6]]
        names = ", ".join(map(printable, found[:6]))
        raise NoTextField(
            f'{place}: no field "text", and {len(found)} may hold it ({names}). '
            f"Pass {flags[0]}, or to join them {' '.join(flags)}."
        )
    return tuple(found) or wanted


def is_likely(name: str) -> bool:
    return " " not in name and name.rpartition(".")[2].casefold() in LIKELY_NAMES
