"""The groups into which a column sorts documents."""

from typing import Any

from thundertok.errors import ThunderTokError

_MOST_GROUPS = 1000
_NO_GROUP = "(none)"


class GroupNames:
    """`advice` is the way out where the column has too many values. `place` starts that message."""

    def __init__(self, column: str, place: str, advice: str) -> None:
        self._column, self._place, self._advice = column, place, advice
        self._seen: set[str] = set()

    def of(self, values: list[Any]) -> list[str]:
        names = [_NO_GROUP if value is None else str(value) for value in values]
        self._seen.update(names)
        if len(self._seen) > _MOST_GROUPS:
            raise ThunderTokError(
                f"{self._place}: the column {self._column!r} has more than {_MOST_GROUPS:,} values. "
                f"{self._advice}"
            )
        return names
