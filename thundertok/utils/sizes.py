"""Byte counts as people write them."""

import re
from decimal import Decimal

from thundertok.errors import ThunderTokError

_SIZE = re.compile(r"(\d+(?:\.\d*)?|\.\d+)\s*(?:([kmgtp])(i?))?b?", re.IGNORECASE | re.ASCII)


def parse_size(text: str | int) -> int:
    """The number of bytes in a size. GB is 10^9 and GiB is 2^30.

    >>> parse_size("1.5 MB"), parse_size("2KiB"), parse_size("100")
    (1500000, 2048, 100)
    """
    match = _SIZE.fullmatch(str(text).strip().replace("_", ""))
    if not match:
        raise ThunderTokError(f"{text!r} is not a size. Write one like 500MB, 2GB or 1.5GiB.")
    number, prefix, binary = match.groups()
    power = "kmgtp".index(prefix.lower()) + 1 if prefix else 0
    return int(Decimal(number) * (1024 if binary else 1000) ** power)


def format_size(size: float) -> str:
    """A size in decimal units, which `parse_size` reads back.

    >>> format_size(1_500_000), format_size(999)
    ('1.5 MB', '999 B')
    """
    if size < 1000:
        return f"{size:.0f} B"
    for unit in ("kB", "MB", "GB", "TB"):
        size /= 1000
        if round(size, 1) < 1000:
            return f"{size:.1f} {unit}"
    return f"{size / 1000:.1f} PB"
