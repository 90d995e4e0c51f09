"""Texts from a Python iterable, read once and kept as pieces that can be read again."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from thundertok.corpus.reading.batches import as_batch
from thundertok.corpus.reading.fields import BadRecord, label_of, text_of
from thundertok.corpus.reading.hashing import digest
from thundertok.corpus.reading.piece import Piece, ReadOptions, Tally, encoded, reject
from thundertok.errors import ThunderTokError
from thundertok.storage.retrying import retry

Stash = Callable[[pa.Array], Callable[[], pa.Array]]
_OVERHEAD_BYTES = 48  # Of a Python object, so that many short texts do not add up to a huge list.


@dataclass(frozen=True, kw_only=True)
class StashedPiece(Piece):
    """`skips` are the records left out when the iterable was consumed. Each reading reports them."""

    fetch: Callable[[], pa.Array]
    fetch_columns: Mapping[str, Callable[[], pa.Array]] = field(compare=False)
    skips: Tally

    def decode(self, tally: Tally, batch_bytes: int, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        tally.skipped, tally.reasons = tally.skipped + self.skips.skipped, (tally + self.skips).reasons
        texts, kept = self.fetch(), self.fetch_columns
        absent = pa.nulls(len(texts), pa.large_string())
        yield as_batch([texts, *(kept[name]() if name in kept else absent for name in columns)], columns)


class Spool:
    """The default stash: Arrow files in a temporary folder."""

    def __init__(self) -> None:
        self._folder = Path(retry(partial(tempfile.mkdtemp, prefix="thundertok-"), "make a temporary folder"))
        self._count = 0
        self.close = weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    def __call__(self, texts: pa.Array) -> Callable[[], pa.Array]:
        self._count += 1
        path = str(self._folder / f"{self._count}.arrow")
        batch = as_batch([texts], ())

        def write() -> None:
            with pa.OSFile(path, "wb") as sink, pa.ipc.new_stream(sink, batch.schema) as writer:
                writer.write_batch(batch)

        retry(write, f"keep the texts in {self._folder} (TMPDIR chooses the place)")
        return partial(_unspool, path)


def _unspool(path: str) -> pa.Array:
    with retry(partial(pa.OSFile, path), f"read {path}") as source:
        return pa.ipc.open_stream(source).read_next_batch().column(0)


def stash_iterable(
    items: Iterable[Any], options: ReadOptions, piece_bytes: int, stash: Stash, columns: Sequence[str]
) -> tuple[list[Piece], np.ndarray]:
    """The pieces, which keep the texts and the further `columns`, and the digest of their content."""
    pieces: list[Piece] = []
    total = np.zeros(4, np.uint64)
    for texts, labels, skips in _gather(items, options, piece_bytes, columns):
        array = pa.array(texts, pa.large_binary()).view(pa.large_string())
        further = {name: pa.array(values, pa.large_string()) for name, values in labels.items()}
        part = digest(as_batch([array, *further.values()], columns))
        total += part
        pieces.append(
            StashedPiece(
                fetch=stash(array),
                fetch_columns={name: stash(values) for name, values in further.items()},
                skips=skips,
                size=int(part[1]),
                options=options,
            )
        )
    return pieces, total


def _gather(
    items: Iterable[Any], options: ReadOptions, limit: int, columns: Sequence[str]
) -> Iterator[tuple[list[bytes], dict[str, list[str | None]], Tally]]:
    texts: list[bytes] = []
    labels: dict[str, list[str | None]] = {name: [] for name in columns}
    size, skips = 0, Tally()
    for number, item in enumerate(items, 1):
        try:
            text = _encode(item, options.fields)
        except BadRecord as problem:
            reject(options, skips, partial("the iterable, item {}".format, number), str(problem))
            continue
        if text:
            texts.append(text)
            size += len(text) + _OVERHEAD_BYTES
            for name in columns:
                labels[name].append(label_of(item, name))
        if size >= limit:
            yield texts, labels, skips
            texts, labels, size, skips = [], {name: [] for name in columns}, 0, Tally()
    if texts or skips.skipped:
        yield texts, labels, skips


def _encode(item: Any, names: Sequence[str]) -> bytes:
    if isinstance(item, Path):
        raise ThunderTokError(f"{item}: an iterator yields texts, not paths. Pass paths as a list.")
    if isinstance(item, list | tuple):
        raise BadRecord("expected one text, found a batch. Flatten it with itertools.chain.from_iterable")
    try:
        item = item.decode() if isinstance(item, bytes) else item
    except UnicodeError:
        raise BadRecord("not valid utf-8. Mend it") from None
    return encoded(item if isinstance(item, str | None) else text_of(item, names), "utf-8")
