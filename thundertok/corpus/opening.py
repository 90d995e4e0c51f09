"""From the files of a corpus, or a sample of them, to its pieces."""

import logging
import random
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from thundertok.corpus.drawing import draw
from thundertok.corpus.formats import TYPICAL_COMPRESSION
from thundertok.corpus.names import is_named_compressed
from thundertok.corpus.packing import join_small
from thundertok.corpus.piece import Cutting, Piece, ReadOptions
from thundertok.corpus.unopened import UnopenedPiece, cut, is_small
from thundertok.corpus.waiting import Counter, in_threads
from thundertok.corpus.whole_files import LeftOut
from thundertok.storage.file import File
from thundertok.utils.sizes import format_size

# Of more files than this, the driver opens those that workers can divide, and a few others as a check.
_FEW_FILES = 256
_CHECKED_FILES = 32
# A remote piece costs a request, so pieces grow with the corpus, while they are enough for any team.
_ENOUGH_PIECES = 4096
_MOST_GROWTH = 16
_PARTS_OF_SAMPLE = 32
_SMALLEST_PART_BYTES = 1 << 18


class Member(NamedTuple):
    file: File
    weight: float
    group: str


@dataclass
class Cut:
    """`left_out` has causes by name. `shares` has by URL the part of a file that is read, if not all."""

    pieces: list[Piece] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    shares: dict[str, float] = field(default_factory=dict)


def cut_members(members: Sequence[Member], options: ReadOptions, cutting: Cutting) -> Cut:
    result, later = Cut(), set()
    if not cutting.by_old_rules:
        remote = sum(file.likely_size or 0 for file, *_ in members if not file.is_local)
        grown = min(remote // _ENOUGH_PIECES, _MOST_GROWTH * cutting.piece_bytes)
        cutting = replace(cutting, piece_bytes=max(cutting.piece_bytes, grown))
        if len(members) > _FEW_FILES:
            later = {member for member in members if _can_wait(member.file, options)}
    waiting = [member for member in members if member in later]
    checked = set(waiting[:: len(waiting) // _CHECKED_FILES + 1])
    now = [member for member in members if member not in later or member in checked]
    opened = dict(zip(now, _open(now, options, cutting, result.left_out), strict=True))
    for member in members:
        if member not in later:
            result.pieces += opened[member]
        elif member.file.size != 0 and member.file.name not in result.left_out:
            file, weight, group = member
            size = (file.likely_size or cutting.piece_bytes) * (
                TYPICAL_COMPRESSION if is_named_compressed(file) else 1
            )
            result.pieces.append(
                UnopenedPiece(files=(file,), options=options, size=size, weight=weight, group=group)
            )
    result.pieces = join_small(result.pieces, cutting.piece_bytes)
    return result


def cut_sample(
    members: Sequence[Member], options: ReadOptions, cutting: Cutting, share: float, seed: int
) -> Cut:
    """Files are drawn first, so that few are opened, and then the parts of those that are drawn in part."""
    chance = random.Random(seed)
    sizes = [cutting.piece_bytes if file.likely_size is None else file.likely_size for file, *_ in members]
    wanted = share * sum(sizes)
    # A file that can be divided gives a piece's worth, so that the sample comes from many.
    most = [
        size if _is_indivisible(file) else min(size, max(cutting.piece_bytes, share * size))
        for (file, *_), size in zip(members, sizes, strict=True)
    ]
    drawn = list(zip(members, sizes, draw([share * size for size in sizes], most, chance), strict=True))
    whole = [(member, size) for member, size, amount in drawn if amount == size > 0]
    in_part = [(member, size, amount) for member, size, amount in drawn if 0 < amount < size]
    result = cut_members([member for member, _ in whole], options, cutting)
    result.shares = {member.file.url: 0.0 for member, size, amount in drawn if amount < size}

    part_bytes = min(cutting.piece_bytes, max(_SMALLEST_PART_BYTES, int(wanted / _PARTS_OF_SAMPLE)))
    finely = replace(cutting, piece_bytes=part_bytes, whole_row_groups=True)
    opened = _open([member for member, *_ in in_part], options, finely, result.left_out)
    parts, owed, stored = [], [], []
    for (member, size, amount), pieces in zip(in_part, opened, strict=True):
        total = sum(piece.size + 1 for piece in pieces)
        for piece in pieces:
            parts.append((member.file, piece, fraction := (piece.size + 1) / total))
            owed.append(amount * fraction)
            stored.append(size * fraction)
    amounts = draw(owed, stored, chance)
    taken: float = sum(size for _, size in whole) + sum(
        a for a, size in zip(amounts, stored, strict=True) if a == size
    )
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


def _is_indivisible(file: File) -> bool:
    return is_named_compressed(file) or not file.has_ranges


def _can_wait(file: File, options: ReadOptions) -> bool:
    if (
        options.whole_files and file.is_local
    ):  # It is quick to open, and the user learns now what is left out.
        return False
    return is_small(file) or _is_indivisible(file)


def _open(
    members: Sequence[Member], options: ReadOptions, cutting: Cutting, left_out: dict[str, str]
) -> list[list[Piece]]:
    counter = Counter("opened", len(members))

    def pieces_of(member: Member) -> list[Piece]:
        try:
            pieces = cut(member.file, options, cutting)
        except LeftOut as cause:
            left_out[member.file.name], pieces = str(cause), []
        counter.add()
        return [replace(piece, weight=member.weight, group=member.group) for piece in pieces]

    # Over a local source tree, threads spend more time on taking turns than they save.
    if options.whole_files and all(member.file.is_local for member in members):
        return list(map(pieces_of, members))
    return in_threads(pieces_of, members)
