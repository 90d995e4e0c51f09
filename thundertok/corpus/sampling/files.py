"""`--sample-percent`: a sample of files and of their parts, which reads little more than itself."""

import logging
import random
from collections.abc import Sequence

from thundertok.corpus.reading.opening import Member, Opened, is_indivisible, open_each, open_members
from thundertok.corpus.reading.piece import ReadOptions
from thundertok.utils.sizes import format_size

_PARTS_OF_SAMPLE = 32
_SMALLEST_PART_BYTES = 1 << 18


def open_sample(
    members: Sequence[Member], options: ReadOptions, piece_bytes: int, share: float, seed: int
) -> Opened:
    """Files are drawn first, so that few are opened, and then the parts of those that are drawn in part."""
    chance = random.Random(seed)
    sizes = [piece_bytes if file.likely_size is None else file.likely_size for file, *_ in members]
    wanted = share * sum(sizes)
    # A file that can be divided gives a piece's worth, so that the sample comes from many.
    most = [
        size if is_indivisible(file) else min(size, max(piece_bytes, share * size))
        for (file, *_), size in zip(members, sizes, strict=True)
    ]
    drawn = list(zip(members, sizes, draw([share * size for size in sizes], most, chance), strict=True))
    whole = [(member, size) for member, size, amount in drawn if amount == size > 0]
    in_part = [(member, size, amount) for member, size, amount in drawn if 0 < amount < size]
    result = open_members([member for member, _ in whole], options, piece_bytes)
    result.shares = {member.file.url: 0.0 for member, size, amount in drawn if amount < size}

    part_bytes = min(piece_bytes, max(_SMALLEST_PART_BYTES, int(wanted / _PARTS_OF_SAMPLE)))
    opened = open_each([each for each, *_ in in_part], options, result.left_out, part_bytes, True)
    parts, owed, stored = [], [], []
    for (member, size, amount), pieces in zip(in_part, opened, strict=True):
        total = sum(piece.size + 1 for piece in pieces)
        for piece in pieces:
            parts.append((member.file, piece, fraction := (piece.size + 1) / total))
            owed.append(amount * fraction)
            stored.append(size * fraction)
    amounts = draw(owed, stored, chance)
    taken: float = sum(size for _, size in whole)
    taken += sum(amount for amount, size in zip(amounts, stored, strict=True) if amount == size)
    is_short = taken < wanted / 2
    for (file, piece, fraction), amount, full in zip(parts, amounts, stored, strict=True):
        if amount >= full / 2 or (amount and is_short):  # The draw leaves one part undecided.
            result.pieces.append(piece)
            result.shares[file.url] = round(result.shares[file.url] + fraction, 9)
            taken += full * (amount < full)
    count = len(members) - sum(not part for part in result.shares.values())
    logging.getLogger(__name__).info(
        f"the sample is {format_size(taken)} of {format_size(sum(sizes))}, "
        f"from {count:,} of {len(members):,} files"
    )
    return result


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
