"""Drawing whole things of unequal size, so that their total is as wanted and none is favoured."""

import random
from collections.abc import Sequence


def draw(owed: Sequence[float], most: Sequence[float], chance: random.Random) -> list[float]:
    """Round each amount in `owed` to 0 or to its `most`, but for one, and keep their sum and expected values.

    Neighbours settle between themselves, as in pivotal sampling. So each stretch of the list, such as a
    folder, gets its due to within a thing at either end.

    >>> sorted(draw([1, 1, 1, 1, 1], [2, 2, 2, 2, 2], random.Random(0)))
    [0, 0, 1, 2, 2]
    """
    amounts = list(owed)
    held = None  # The one that is not yet settled.
    for new in range(len(amounts)):
        if not 0 < amounts[new] < most[new]:
            continue
        if held is not None:
            total = amounts[held] + amounts[new]
            gain, loss = min(most[held], total) - amounts[held], min(most[new], total) - amounts[new]
            winner, loser = (held, new) if chance.random() * (gain + loss) < loss else (new, held)
            amounts[winner] = min(most[winner], total)
            amounts[loser] = total - amounts[winner]
            held = next((each for each in (held, new) if 0 < amounts[each] < most[each]), None)
        else:
            held = new
    return amounts
