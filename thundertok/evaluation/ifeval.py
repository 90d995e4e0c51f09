"""Judging the responses of IFEval with lm-eval's checks, offline and the same way each time."""

import io
import random
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from functools import cache
from typing import Any
from unittest.mock import patch

import langdetect
import nltk
from nltk.tokenize.punkt import PunktParameters, PunktSentenceTokenizer

from thundertok.errors import ThunderTokError
from thundertok.evaluation.rows import Row

with patch.object(nltk, "download"), redirect_stdout(io.StringIO()):  # Importing them would fetch a model.
    from lm_eval.tasks.ifeval import instructions, instructions_registry, instructions_util, utils

_ABBREVIATIONS = "mr mrs ms dr prof st jr sr gen gov sen rep vs inc corp co ltd u.s u.k a.m p.m"
_detect, _word_tokenize = langdetect.detect, nltk.word_tokenize


class _AnyLetterFrequency(instructions.LetterFrequencyChecker):
    """lm-eval counts a random letter where a row asks for a sign, such as "#"."""

    def build_description(self, *, letter: str, **rest: Any) -> str:
        description = super().build_description(letter="a", **rest)
        self._letter = letter.strip().lower()
        return description


@cache
def sentence_splitter() -> str:
    """NLTK's model of English if it is installed, and else Punkt's rules with a few abbreviations."""
    try:
        nltk.data.find("tokenizers/punkt_tab/english/")
    except LookupError:
        return "untrained"
    return "punkt_tab"


def _sentences(text: str) -> list[str]:
    if sentence_splitter() == "punkt_tab":
        return nltk.sent_tokenize(text)
    parameters = PunktParameters()
    parameters.abbrev_types.update(_ABBREVIATIONS.split())
    return PunktSentenceTokenizer(parameters).tokenize(text)


def _words(text: str) -> list[str]:
    return [word for sentence in _sentences(text) for word in _word_tokenize(sentence, preserve_line=True)]


def _language(text: str) -> str | None:
    """lm-eval passes a response in which no language can be found."""
    try:
        return _detect(text)
    except langdetect.LangDetectException:
        return None


@contextmanager
def _settled() -> Iterator[None]:
    """Others in this process may use these libraries, so they are changed only for the moment."""
    with ExitStack() as stack:
        for patcher in (
            patch.object(langdetect.DetectorFactory, "seed", 0),
            patch.object(langdetect, "detect", _language),
            patch.object(nltk, "word_tokenize", _words),
            patch.object(instructions_util, "count_sentences", lambda text: len(_sentences(text))),
            patch.dict(
                instructions_registry.INSTRUCTION_DICT, {"keywords:letter_frequency": _AnyLetterFrequency}
            ),
        ):
            stack.enter_context(patcher)
        yield


def check_row(row: Row) -> None:
    """Refuse a row that has an instruction with no check, or whose arguments lm-eval would make up."""
    names, arguments = row["instruction_id_list"], row["kwargs"]
    if not names or len(names) != len(arguments):
        raise ThunderTokError(
            f"it has {len(names)} instruction(s) and {len(arguments)} kwargs. Give one or more of each."
        )
    with _settled():
        for name, given in zip(names, arguments, strict=True):
            if name not in instructions_registry.INSTRUCTION_DICT:
                raise ThunderTokError(f"the instruction {name!r} has no check. Remove the row.")
            instruction, state = instructions_registry.INSTRUCTION_DICT[name](name), random.getstate()
            try:
                instruction.build_description(**{key: value for key, value in given.items() if value})
                if random.getstate() != state:
                    raise ValueError("one is absent or out of range")
            except (TypeError, ValueError, LookupError, AttributeError) as error:
                raise ThunderTokError(
                    f"the kwargs of {name} do not fit ({str(error)[:100]}). "
                    f"Give {', '.join(instruction.get_instruction_args_keys()) or 'none'}."
                ) from None


def judge(row: Row, responses: Sequence[str]) -> dict[str, Any]:
    with _settled():
        return utils.process_results(row, responses)
