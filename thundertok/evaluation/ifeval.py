"""Judging the responses of IFEval with lm-eval's checks, offline and the same way each time."""

import random
from collections.abc import Sequence
from typing import Any

from thundertok.errors import ThunderTokError
from thundertok.evaluation.instructions.language import count_capital_words, language_of, sentences
from thundertok.evaluation.rows import Row
from thundertok.utils.process import environment

with environment({"LOCAL_RANK": "1"}):  # In rank 0, importing lm-eval's checks would download a model.
    from lm_eval.tasks.ifeval import instructions, utils
    from lm_eval.tasks.ifeval.instructions_registry import INSTRUCTION_DICT


class _Language(instructions.ResponseLanguageChecker):
    """lm-eval's guess is random, and it passes a response in which no language can be found."""

    def check_following(self, value: str) -> bool:
        return language_of(value) == self._language


class _Capitals(instructions.CapitalLettersEnglishChecker):
    def check_following(self, value: str) -> bool:
        return value.isupper() and language_of(value) == "en"


class _Lowercase(instructions.LowercaseLettersEnglishChecker):
    def check_following(self, value: str) -> bool:
        return value.islower() and language_of(value) == "en"


class _Sentences(instructions.NumberOfSentences):
    def check_following(self, value: str) -> bool:
        are_fewer = len(sentences(value)) < self._num_sentences_threshold
        return are_fewer == (self._comparison_relation == "less than")


class _CapitalWords(instructions.CapitalWordFrequencyChecker):
    def check_following(self, value: str) -> bool:
        return (count_capital_words(value) < self._frequency) == (self._comparison_relation == "less than")


class _Letters(instructions.LetterFrequencyChecker):
    """lm-eval counts a random letter where a row asks for a sign, such as "#"."""

    def build_description(self, *, letter: str, **rest: Any) -> str:
        description = super().build_description(letter="a", **rest)
        self._letter = letter.strip().lower()
        return description


# Ours are registered beside lm-eval's, so that others in this process still get the originals.
_STOCK = dict(INSTRUCTION_DICT)
_MENDED = (_Language, _Capitals, _Lowercase, _Sentences, _CapitalWords, _Letters)
_OURS = {kind.__base__: kind for kind in _MENDED}
INSTRUCTION_DICT.update({f"thundertok/{name}": _OURS.get(kind, kind) for name, kind in _STOCK.items()})


def check_row(row: Row) -> None:
    """Refuse a row that has an instruction with no check, or whose arguments lm-eval would make up."""
    names, arguments = row["instruction_id_list"], row["kwargs"]
    if not names or len(names) != len(arguments):
        raise ThunderTokError(
            f"it has {len(names)} instruction(s) and {len(arguments)} kwargs. Give one or more of each."
        )
    for name, given in zip(names, arguments, strict=True):
        if name not in _STOCK:
            raise ThunderTokError(f"the instruction {name!r} has no check. Remove the row.")
        instruction, state = INSTRUCTION_DICT[f"thundertok/{name}"](name), random.getstate()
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
    names = [f"thundertok/{name}" for name in row["instruction_id_list"]]
    return utils.process_results(row | {"instruction_id_list": names}, responses)
