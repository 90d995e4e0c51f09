"""Conversations as rows, with their answers as the targets."""

import hashlib
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from thundertok.corpus import ReadOptions, Tally
from thundertok.corpus.reading.fields import BadRecord
from thundertok.corpus.reading.piece import reject
from thundertok.errors import ThunderTokError
from thundertok.lm.data.batches import IGNORED
from thundertok.lm.data.chat import Chat
from thundertok.lm.data.conversations import Fields, read_conversations
from thundertok.storage.file import File
from thundertok.utils.progress import Progress

_MOST_NAMED = 30


class Examples:
    """Rows in flat arrays, which the workers of a node share through Ray's object store.

    `numbers` has the conversation of each row, counted from 1. Most conversations are one row.
    """

    is_remote = False

    def __init__(self, ids: np.ndarray, learned: np.ndarray, bounds: np.ndarray, numbers: np.ndarray) -> None:
        self._ids, self._learned, self._bounds, self.numbers = ids, learned, bounds, numbers

    def __len__(self) -> int:
        return len(self._bounds)

    def __getitem__(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        start, end = self._bounds[index]
        ids = self._ids[start:end].astype(np.int64)
        return ids[:-1], np.where(self._learned[start + 1 : end], ids[1:], IGNORED)

    def subset(self, chosen: np.ndarray) -> "Examples":
        return Examples(self._ids, self._learned, self._bounds[chosen], self.numbers[chosen])

    def without_copies_of(self, others: "Examples") -> "Examples":
        theirs = set(others._contents())
        return self.subset(np.array([content not in theirs for content in self._contents()], bool))

    def _contents(self) -> Iterator[bytes]:
        return (hashlib.sha256(self._ids[start:end].data).digest() for start, end in self._bounds)

    def digest(self) -> str:
        digest = hashlib.sha256()
        for part in (self._ids, self._learned, self._bounds):
            digest.update(part.data)
        return digest.hexdigest()[:16]


def read_examples(
    files: Sequence[File],
    chat: Chat,
    length: int,
    options: ReadOptions,
    progress: Progress,
    fields: Fields = Fields(),  # noqa: B008
) -> Examples:
    """A row is cut after `length` targets, and left out if no answer starts before that."""
    all_ids, all_learned, ends, numbers = array("I"), bytearray(), [0], array("q")
    tally, count, cut, dropped, rejected, unused = Tally(), 0, 0, 0, 0, Counter[str]()

    def refuse(place: str, problem: str) -> None:
        reject(options, tally, lambda: place, problem)

    for place, conversation in read_conversations(files, options, fields, refuse):
        if not conversation.turns:
            rejected += 1
            continue
        try:
            rows = list(chat.rows(conversation))
        except BadRecord as problem:
            refuse(place, str(problem))
            continue
        unused.update(conversation.unused)
        if not (kept := [(ids, learned) for ids, learned in rows if any(learned[1 : length + 1])]):
            dropped += 1
            continue
        count, cut = count + 1, cut + any(len(ids) > length + 1 for ids, _ in rows)
        for ids, learned in kept:
            all_ids.extend(ids[: length + 1])
            all_learned.extend(learned[: length + 1])
            ends.append(len(all_ids))
            numbers.append(count)
    for reason in tally.reasons:
        progress.note(f"skipped {reason}")
    if unused:
        named = (f"{name[:80]!r} in {times:,}" for name, times in sorted(unused.items())[:_MOST_NAMED])
        progress.note(f"text that is not used, and in how many conversations: {', '.join(named)}")
    unchosen = f", {rejected:,} not chosen" if rejected else ""
    progress.note(
        f"{count:,} conversations, {cut:,} of them cut to {length:,} tokens; left out: "
        f"{dropped:,} whose prompt is longer, {tally.skipped:,} bad{unchosen}"
    )
    if not all_ids:
        raise ThunderTokError(
            f"{files[0].name}: no conversation has an answer within {length:,} tokens. "
            "Check the data, or raise sequence_length."
        )
    bounds = np.column_stack([ends[:-1], ends[1:]])
    return Examples(
        np.frombuffer(all_ids, np.uint32), np.frombuffer(all_learned, bool), bounds, np.array(numbers)
    )
