"""How Korean text is compared and counted."""

import re
import unicodedata


def compose(text: str) -> str:
    """One code point for each Hangul syllable, and one for each line break."""
    return unicodedata.normalize("NFC", text).replace("\r\n", "\n")


def has_hangul(text: str) -> bool:
    return bool(re.search("[가-힣ㄱ-ㅣ]", text))


def count_without_spaces(text: str) -> int:
    return sum(map(len, text.split()))


def jamo(text: str) -> str:
    """Syllables taken apart. An initial and a final consonant get different code points."""
    return unicodedata.normalize("NFKD", text)
