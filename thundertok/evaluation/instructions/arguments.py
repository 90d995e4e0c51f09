"""The `kwargs` of one instruction, each validated as it is read."""

import operator
import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from thundertok.errors import ThunderTokError
from thundertok.evaluation.instructions.text import compose

RELATIONS = {
    "미만": operator.lt,
    "이상": operator.ge,
    "이하": operator.le,
    "초과": operator.gt,
    "less than": operator.lt,
    "at least": operator.ge,
}


@dataclass(frozen=True)
class Arguments:
    """The hub pads `values` with a null for every name in the data set, so a null counts as absent."""

    place: str
    values: Mapping[str, Any]

    def unusable(self, name: str, wanted: str) -> ThunderTokError:
        value = self.values.get(name)
        found = "missing" if value is None else " ".join(reprlib.repr(value).split())
        return ThunderTokError(f'{self.place}: "{name}" is {found}. Set it to {wanted}, or remove the row.')

    def number(self, name: str, least: int = 0) -> int:
        value = self.values.get(name)
        # A column of integers with nulls comes back from pandas as floats.
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if not isinstance(value, int) or isinstance(value, bool) or value < least:
            raise self.unusable(name, f"a whole number of {least} or more")
        return value

    def text(self, name: str) -> str:
        value = self.values.get(name)
        if not _is_text(value):
            raise self.unusable(name, "a text that is not blank")
        return compose(str(value)).strip()

    def texts(self, name: str) -> list[str]:
        values = self.values.get(name)
        if not isinstance(values, list | tuple) or not values or not all(map(_is_text, values)):
            raise self.unusable(name, "a list of texts, none of them blank")
        return [compose(value).strip() for value in values]

    def choice(self, name: str, choices: Sequence[str]) -> str:
        if not _is_text(self.values.get(name)) or self.text(name) not in choices:
            raise self.unusable(name, f"one of {', '.join(choices)}")
        return self.text(name)

    def limit(self, relation: str, number: str) -> Callable[[int], bool]:
        """The test of a count that two arguments spell, such as 미만 and 300."""
        compare, bound = RELATIONS[self.choice(relation, list(RELATIONS))], self.number(number)
        return lambda count: compare(count, bound)


def _is_text(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip())
