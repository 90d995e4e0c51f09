"""Byte counts as people write them."""

import re
from decimal import Decimal

from rich.filesize import decimal

from thundertok.errors import ThunderTokError

_SIZE = re.compile(r"(\d+(?:\.\d*)?|\.\d+)\s*(?:([kmgtp])(i?))?b?", re.IGNORECASE | re.ASCII)


def parse_size(text: str | int) -> int:
    """The number of bytes in a size. GB is 10^9 and GiB is 2^30.

    Pydantic's `ByteSize` reads "1,5GB" as one byte and "8.2MB" as 8,199,999, and refuses Kubernetes' "16Gi".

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
    return decimal(round(size))
