"""From a row of Ko-IFEval and a response to strict and loose verdicts."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

from thundertok.errors import ThunderTokError
from thundertok.evaluation.instructions.arguments import Arguments
from thundertok.evaluation.instructions.checks import CHECKS, Check
from thundertok.evaluation.instructions.text import compose


def korean_verdicts(row: Mapping[str, Any], response: str) -> tuple[list[bool], list[bool]]:
    """Whether `response` follows each instruction of `row`, strictly and loosely.

    >>> row = {"key": 1, "instruction_id_list": ["punctuation:no_comma"], "kwargs": [{}]}
    >>> korean_verdicts(row, "네, 알겠습니다.\\n봄이 왔습니다.")
    ([False], [True])
    """
    checks = _checks_of(row)
    response = compose(response)
    readings = _loose_readings(response)
    strict = [bool(response.strip()) and check(response) for check in checks]
    loose = [passed or any(map(check, readings)) for passed, check in zip(strict, checks, strict=True)]
    return strict, loose


def check_korean_row(row: Mapping[str, Any]) -> None:
    """Raise `ThunderTokError` if `row` cannot be scored, so that a run stops before it generates."""
    _checks_of(row)


def _loose_readings(response: str) -> set[str]:
    """IFEval forgives a greeting in the first line, a farewell in the last, and Markdown's asterisks."""
    lines = response.split("\n")
    cuts = [response, *("\n".join(kept).strip() for kept in (lines[1:], lines[:-1], lines[1:-1]))]
    return {reading for cut in cuts for reading in (cut, cut.replace("*", "")) if reading.strip()}


def _checks_of(row: Mapping[str, Any]) -> list[Check]:
    place = f"Ko-IFEval row {row.get('key', 'without a key')!r}"
    names, kwargs = row.get("instruction_id_list"), row.get("kwargs")
    if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
        raise ThunderTokError(
            f'{place}: "instruction_id_list" is not a list of one id or more. Correct or remove the row.'
        )
    if (
        not isinstance(kwargs, list | tuple)
        or len(kwargs) != len(names)
        or not all(isinstance(values, Mapping) for values in kwargs)
    ):
        raise ThunderTokError(
            f'{place}: "kwargs" is not a list of {len(names)} object(s), one for each instruction. '
            "Give {} to an instruction that takes no arguments."
        )
    for name in names:
        if name not in CHECKS:
            nearest = "".join(f" (nearest: {other})" for other in get_close_matches(name, CHECKS, n=1))
            raise ThunderTokError(
                f"{place}: there is no check for the instruction {name!r}{nearest}. "
                "Use one of the ids of Ko-IFEval, or remove the row."
            )
    return [
        CHECKS[name](Arguments(f"{place}, {name}", values))
        for name, values in zip(names, kwargs, strict=True)
    ]
