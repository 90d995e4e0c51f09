"""Whether a response is in Korean or in English, with the same answer on every run."""

import re
from functools import cache
from pathlib import Path
from typing import Any

from thundertok.errors import require

_HANGUL = re.compile("[가-힣ㄱ-ㅣ]")
_LATIN = re.compile("[A-Za-z]")


def is_korean(text: str) -> bool:
    """Words are counted and not letters, since one Latin name is as long as a Korean clause."""
    words = _lettered_words(text)
    return 2 * sum(bool(_HANGUL.search(word)) for word in words) > len(words)


def is_english(text: str) -> bool:
    words = _lettered_words(text)
    latin = [word for word in words if _LATIN.search(word) and not _HANGUL.search(word)]
    if 2 * len(latin) <= len(words):
        return False
    detector = detectors().create()
    # langdetect skips most of a word in capitals, which some instructions ask for.
    detector.append(" ".join(latin).lower())
    try:
        return bool(detector.detect() == "en")
    except _langdetect().LangDetectException:  # Nothing but addresses, which it drops.
        return False


@cache
def detectors() -> Any:
    """A factory of our own: the global one has no seed, and loads its profiles in the order of the disk."""
    module = _langdetect()
    profiles = sorted(Path(module.detector_factory.PROFILES_DIRECTORY).iterdir())
    factory = module.DetectorFactory()
    factory.load_json_profile([profile.read_text("utf-8") for profile in profiles])
    factory.set_seed(0)
    return factory


def _langdetect() -> Any:
    return require("langdetect", "eval", "Ko-IFEval")


def _lettered_words(text: str) -> list[str]:
    return [word for word in text.split() if any(map(str.isalpha, word))]
