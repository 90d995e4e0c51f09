"""How workers hand data to one another, without the driver and without everyone writing to everyone.

Each item belongs to one worker. An exchange cuts the team into at most `FAN_OUT` groups, and every worker
sends each group's items to one member of that group. Each group then does the same within itself, until
the groups are single workers. So a team of 256 needs two stages, and one of 4,096 three.

There is exactly one path from any worker to any other. A number that is put into every part, and added up
on arrival, therefore becomes the team's total at every worker.
"""

import threading
from bisect import bisect
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from itertools import count, pairwise
from typing import Any, NamedTuple, TypeVar

from thundertok.distributed.cluster import Messenger

FAN_OUT = 16

Value = TypeVar("Value")
Split = Callable[[Value, list[int]], Sequence[Value]]  # Gives a part for the workers between each two bounds.
Combine = Callable[[list[Value]], Value]


class Stage(NamedTuple):
    bounds: list[int]  # Of the groups.
    targets: list[int]  # One in each group.
    sources: range


def plan_stages(rank: int, size: int, fan_out: int) -> list[Stage]:
    """The route of one worker. All have the same number of stages."""
    stages, first, last = [], 0, size
    for left in range(next(n for n in count(1) if fan_out**n >= size), 0, -1):
        groups = next(n for n in count(1) if n**left >= last - first)
        bounds = [first + (last - first) * group // groups for group in range(groups + 1)]
        targets = [start + (rank - first) % (end - start) for start, end in pairwise(bounds)]
        start, end = bounds[bisect(bounds, rank) - 1 :][:2]
        stages.append(Stage(bounds, targets, range(first + rank - start, last, end - start)))
        first, last = start, end
    return stages


class Peers:
    """One worker's end of the exchanges. All workers must make the same calls in the same order.

    The actor that holds it passes its own method `deliver` on to this one's.
    """

    def __init__(self, rank: int, size: int, messenger: Messenger) -> None:
        self.rank, self.size, self._messenger = rank, size, messenger
        self.is_closed = False
        self._stages = plan_stages(rank, size, FAN_OUT)
        self._numbers = count()
        self._arrived: dict[tuple[int, int], dict[int, Any]] = {}  # By exchange and stage, and by sender.
        self._changed = threading.Condition()

    def deliver(self, key: tuple[int, int], sender: int, part: Any) -> None:
        with self._changed:
            if not self.is_closed:
                parts = self._arrived.setdefault(key, {})
                parts[sender] = part
                if len(parts) == len(self._stages[key[1]].sources):
                    self._changed.notify_all()

    def close(self) -> None:
        """Whoever waits for a message, now or later, gets `CancelledError`."""
        with self._changed:
            self.is_closed = True
            self._arrived.clear()
            self._changed.notify_all()

    def exchange(self, value: Value, split: Split[Value], combine: Combine[Value]) -> Value:
        """What all workers have for this one, combined."""
        number = next(self._numbers)
        for index, stage in enumerate(self._stages):
            self._send((number, index), split(value, stage.bounds))
            del value
            value = combine(self._receive((number, index)))
        return value

    def exchange_each(
        self, values: Iterable[Value], split: Split[Value], combine: Combine[Value]
    ) -> Iterator[Value]:
        """`exchange` for each of endless values. All workers must stop after the same result.

        A value advances one stage whenever a new one is made, so workers seldom wait for one another.
        """
        under_way: list[tuple[int, int]] = []
        for value in values:
            earlier, under_way = under_way, [(next(self._numbers), 0)]
            self._send(under_way[0], split(value, self._stages[0].bounds))
            del value
            for number, index in earlier:
                arrived = combine(self._receive((number, index)))
                if index + 1 == len(self._stages):
                    yield arrived
                else:
                    under_way.append((number, index + 1))
                    self._send(under_way[-1], split(arrived, self._stages[index + 1].bounds))
                del arrived

    def reduce(self, value: Value, combine: Combine[Value]) -> Value | None:
        """The values of all workers combined, for the first one. The others get None."""
        number = next(self._numbers)
        for index, stage in enumerate(self._stages):
            self._send((number, index), [value])
            if self.rank >= stage.bounds[1]:
                return None
            value = combine(self._receive((number, index)))
        return value

    def _send(self, key: tuple[int, int], parts: Sequence[Any]) -> None:
        by_target = dict(zip(self._stages[key[1]].targets, parts, strict=False))
        if self.rank in by_target:
            self.deliver(key, self.rank, by_target.pop(self.rank))
        self._messenger("deliver", {target: (key, self.rank, part) for target, part in by_target.items()})

    def _receive(self, key: tuple[int, int]) -> list[Any]:
        sources = self._stages[key[1]].sources
        with self._changed:
            self._changed.wait_for(lambda: self.is_closed or len(self._arrived.get(key, ())) == len(sources))
            if self.is_closed:
                raise CancelledError
            parts = self._arrived.pop(key)
        return [parts[source] for source in sources]
