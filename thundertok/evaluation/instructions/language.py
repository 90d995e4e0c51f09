"""The language, sentences and words of a response, for both IFEvals: offline, and the same on every run."""

from functools import cache
from pathlib import Path
from typing import Any

from thundertok.errors import require

_ABBREVIATIONS = "mr mrs ms dr prof st jr sr gen gov sen rep vs inc corp co ltd u.s u.k a.m p.m"


def language_of(text: str) -> str | None:
    """None where there is nothing to tell it by."""
    (detector := detectors().create()).append(text)
    try:
        return detector.detect()
    except _library("langdetect").LangDetectException:
        return None


@cache
def detectors() -> Any:
    """A factory of our own: the global one has no seed, and loads its profiles in the order of the disk."""
    module = _library("langdetect")
    profiles = sorted(Path(module.detector_factory.PROFILES_DIRECTORY).iterdir())
    factory = module.DetectorFactory()
    factory.load_json_profile([profile.read_text("utf-8") for profile in profiles])
    factory.set_seed(0)
    return factory


@cache
def sentence_splitter() -> str:
    """NLTK's model of English if it is installed, and else Punkt's rules with a few abbreviations."""
    try:
        _library("nltk").data.find("tokenizers/punkt_tab/english/")
    except LookupError:
        return "untrained"
    return "punkt_tab"


def sentences(text: str) -> list[str]:
    nltk = _library("nltk")
    if sentence_splitter() == "punkt_tab":
        return nltk.sent_tokenize(text)
    parameters = nltk.punkt.PunktParameters()
    parameters.abbrev_types.update(_ABBREVIATIONS.split())
    return nltk.PunktSentenceTokenizer(parameters).tokenize(text)


def count_capital_words(text: str) -> int:
    cut = _library("nltk").word_tokenize
    return sum(word.isupper() for sentence in sentences(text) for word in cut(sentence, preserve_line=True))


def _library(name: str) -> Any:
    return require(name, "eval", "IFEval")
