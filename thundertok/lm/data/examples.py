"""Conversations as rows: one each, with its answers as the targets."""

import hashlib
from array import array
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


class Examples:
    """Rows in flat arrays, which the workers of a node share through Ray's object store."""

    is_remote = False

    def __init__(self, ids: np.ndarray, learned: np.ndarray, bounds: np.ndarray) -> None:
        self._ids, self._learned, self._bounds = ids, learned, bounds

    def __len__(self) -> int:
        return len(self._bounds)

    def __getitem__(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        start, end = self._bounds[index]
        ids = self._ids[start:end].astype(np.int64)
        return ids[:-1], np.where(self._learned[start + 1 : end], ids[1:], IGNORED)

    def subset(self, chosen: np.ndarray) -> "Examples":
        return Examples(self._ids, self._learned, self._bounds[chosen])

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
    """A conversation is cut after `length` targets, and left out if no answer starts before that."""
    all_ids, all_learned, ends = array("I"), bytearray(), [0]
    tally, cut, dropped, rejected = Tally(), 0, 0, 0

    def refuse(place: str, problem: str) -> None:
        reject(options, tally, lambda: place, problem)

    for place, messages in read_conversations(files, options, fields, refuse):
        if not messages:
            rejected += 1
            continue
        try:
            ids, learned = chat.example(messages)
        except BadRecord as problem:
            refuse(place, str(problem))
            continue
        if not any(learned[1 : length + 1]):
            dropped += 1
            continue
        cut += len(ids) > length + 1
        all_ids.extend(ids[: length + 1])
        all_learned.extend(learned[: length + 1])
        ends.append(len(all_ids))
    for reason in tally.reasons:
        progress.note(f"skipped {reason}")
    unchosen = f", {rejected:,} not chosen" if rejected else ""
    progress.note(
        f"{len(ends) - 1:,} conversations, {cut:,} of them cut to {length:,} tokens; left out: "
        f"{dropped:,} whose prompt is longer, {tally.skipped:,} bad{unchosen}"
    )
    if not all_ids:
        raise ThunderTokError(
            f"{files[0].name}: no conversation has an answer within {length:,} tokens. "
            "Check the data, or raise sequence_length."
        )
    bounds = np.column_stack([ends[:-1], ends[1:]])
    return Examples(np.frombuffer(all_ids, np.uint32), np.frombuffer(all_learned, bool), bounds)
