"""Opening a corpus: whatever the caller has, as a list of pieces."""

import logging
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from thundertok.corpus.files import File, NotFound, find_files
from thundertok.corpus.formats import cut_file
from thundertok.corpus.iterables import Spool, Stash, stash_iterable
from thundertok.corpus.piece import BATCH_BYTES, PIECE_BYTES, Piece, ReadOptions, Tally, lengths
from thundertok.corpus.selection import Sample, survey
from thundertok.corpus.whole_files import LeftOut, cut_whole_file, join_small
from thundertok.errors import ThunderTokError
from thundertok.storage import redact

_LARGEST_WEIGHT = 2**40
_OPENING_THREADS = 16


@dataclass(frozen=True, repr=False)
class Source:
    """A file, folder, glob or URL, each of whose documents counts `weight` times."""

    location: str | os.PathLike[str]
    weight: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.location, str | os.PathLike):
            raise ThunderTokError(f"a source is a path or a URL, not {type(self.location).__name__}.")
        if not isinstance(self.weight, Real) or not 0 < self.weight <= _LARGEST_WEIGHT:
            raise ThunderTokError(
                f"{redact(self.location)[:300]}: a weight is a number above 0 and up to 2^40, not "
                f"{self.weight!r}. To do without a source, leave it out."
            )

    def __repr__(self) -> str:
        return f"Source({redact(self.location)!r}, weight={self.weight})"


class _Entry(NamedTuple):
    name: str
    size: int | None
    weight: float
    version: str
    group: str = ""


class Corpus:
    """Made by `open_corpus`. Close it, or use it in a `with`, to drop the copy of an iterable."""

    def __init__(
        self, pieces: list[Piece], entries: list[_Entry], options: ReadOptions, holder: Any = None
    ) -> None:
        self.pieces = pieces
        self.options = options
        self._entries = entries
        self._holder = holder  # What the pieces point into: a spool or a materialised Ray Dataset.

    def __enter__(self) -> "Corpus":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        if isinstance(self._holder, Spool):
            self._holder.close()
        self._holder = None

    def describe(self) -> dict[str, Any]:
        """A record for JSON, without credentials. Sizes are those of the files as stored."""
        return {
            "files": [{"name": e.name, "bytes": e.size, "weight": e.weight} for e in self._entries],
            "bytes": sum(entry.size or 0 for entry in self._entries),
            **self.options.record(),
        }

    def fingerprint(self, with_groups: bool = False) -> dict[str, str]:
        """For each file, a value that changes when the file or its weight does, or else its group."""
        marks: dict[str, str] = {}
        for number, entry in enumerate(self._entries):
            # Two URLs may differ in their query strings alone.
            name = f"{entry.name} ({number + 1})" if entry.name in marks else entry.name
            marks[name] = f"{entry.size} bytes, version {entry.version}, weight {entry.weight}"
            marks[name] += f", group {entry.group}" * with_groups
        return marks

    def documents(self, columns: Sequence[str] = (), tally: Tally | None = None) -> Iterator[pa.RecordBatch]:
        """Every document once, as "text" and further string `columns`, which are null where absent."""
        tally = tally or Tally()
        for piece in self.pieces:
            yield from piece.records(tally, columns=tuple(columns))

    def texts(
        self, sample: Sample | None = None, tally: Tally | None = None
    ) -> Iterator[pa.LargeStringArray]:
        """The sampled documents, each as often as its weight says. `tally` counts all that is read."""
        selection = survey(self.pieces, sample or Sample()).selection()
        tally = tally or Tally()
        for piece in self.pieces:
            for batch in piece.read(tally):
                yield from _repeat(batch, selection.repeats(batch, piece.weight))


def _repeat(batch: pa.Array, repeats: np.ndarray) -> Iterator[pa.Array]:
    if (repeats == 1).all():
        yield batch
        return
    ends = np.cumsum(repeats)
    step = max(1, BATCH_BYTES // int(lengths(batch).mean() + 8))
    for start in range(0, int(ends[-1]), step):
        yield batch.take(np.searchsorted(ends, np.arange(start, min(start + step, ends[-1])), "right"))


def open_corpus(
    corpus: Any,
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
    *,
    piece_bytes: int = PIECE_BYTES,
    stash: Stash | None = None,
    columns: Sequence[str] = (),
) -> Corpus:
    """Find and check a corpus, and cut it into pieces of about `piece_bytes`.

    `corpus` is a path, glob or URL; a list of those or of `Source`s; a mapping from location to weight; a
    Ray Dataset; or any other iterable of texts or records. An iterable is consumed here, into a temporary
    folder or through `stash`, which keeps an array and returns a picklable function that fetches it. Of
    its records, only the text and `columns` are kept.
    """
    if isinstance(corpus, str | os.PathLike | Source):
        return _open_files([corpus], options, piece_bytes)
    if "ray.data" in sys.modules and isinstance(corpus, sys.modules["ray.data"].Dataset):
        from thundertok.corpus.ray_data import NAME, cut_dataset

        dataset = corpus.materialize()
        return _from_memory(NAME, *cut_dataset(dataset, options, piece_bytes, columns), options, dataset)
    if isinstance(corpus, Mapping):
        if not all(isinstance(weight, Real) for weight in corpus.values()):
            raise ThunderTokError(
                'a mapping gives each location a weight. For a data set with splits, pass data["train"].'
            )
        return _open_files([Source(*item) for item in corpus.items()], options, piece_bytes)
    if isinstance(corpus, list | tuple | set | frozenset) and all(
        isinstance(item, str | os.PathLike | Source) for item in corpus
    ):
        try:
            return _open_files(corpus, options, piece_bytes)
        except NotFound as error:
            # The command line passes Sources, and its users have no use for this advice.
            hint = " A list names files; for texts, pass iter(texts)."
            raise ThunderTokError(f"{error}{hint * all(isinstance(item, str) for item in corpus)}") from None
    if isinstance(corpus, bytes) or hasattr(corpus, "columns") or not _is_iterable(corpus):
        raise ThunderTokError(
            f"cannot read a corpus from {type(corpus).__name__}. Pass paths, a Ray Dataset, "
            "or an iterable of texts, such as one column of a table."
        )
    if isinstance(corpus, pa.Array | pa.ChunkedArray):
        corpus = (value.as_py() for value in corpus)
    stash = stash or Spool()
    try:
        return _from_memory(
            "the iterable", *stash_iterable(corpus, options, piece_bytes, stash, columns), options, stash
        )
    except BaseException:
        if isinstance(stash, Spool):
            stash.close()
        raise


def _is_iterable(corpus: Any) -> bool:
    return isinstance(corpus, Iterable) or hasattr(corpus, "__getitem__")


def _from_memory(
    name: str, pieces: list[Piece], digest: np.ndarray, options: ReadOptions, holder: Any
) -> Corpus:
    documents, size, high, low = digest.tolist()
    if not documents:
        raise ThunderTokError(f"{name} holds no text. Check the field, and that it was not consumed before.")
    return Corpus(pieces, [_Entry(name, size, 1.0, f"{high:016x}{low:016x}")], options, holder)


def _open_files(locations: Iterable[Any], options: ReadOptions, piece_bytes: int) -> Corpus:
    sources = [item if isinstance(item, Source) else Source(item) for item in locations]
    if not sources:
        raise ThunderTokError("the corpus is an empty list. Name a file, a folder, a glob or a URL.")
    found = [
        (file, float(source.weight), redact(source.location))
        for source in sources
        for file in find_files(os.fspath(source.location), options.whole_files)
    ]
    unique: dict[str, tuple[File, float, str]] = {}
    for file, weight, group in sorted(found, key=lambda row: (row[0].name, row[0].url, *row[1:])):
        if (other := unique.setdefault(file.identity, (file, weight, group))[1]) != weight:
            raise ThunderTokError(
                f"{file.name}: has two weights, {other:g} and {weight:g}. Name sources that do not overlap."
            )

    left_out: dict[File, str] = {}

    def cut(file: File, weight: float, group: str) -> list[Piece]:
        try:
            cuts = (cut_whole_file if options.whole_files else cut_file)(file, options, piece_bytes)
        except LeftOut as cause:
            left_out[file], cuts = str(cause), []
        return [replace(piece, weight=weight, group=group) for piece in cuts]

    # Opening a file is mostly waiting for its first bytes. But over a local source tree, threads spend more
    # time on taking turns than they save.
    is_local_tree = options.whole_files and all(file.is_local for file, *_ in unique.values())
    with ThreadPoolExecutor(_OPENING_THREADS) as pool:
        each = (map if is_local_tree else pool.map)(cut, *zip(*unique.values(), strict=True))
        pieces = [piece for cuts in each for piece in cuts]
    _report(left_out)
    if not pieces:
        more = f" and {len(sources) - 1} more" if len(sources) > 1 else ""
        raise ThunderTokError(
            f"{redact(sources[0].location)}{more}: the corpus is empty. Name files with text."
        )
    entries = [
        _Entry(file.name, file.size, weight, file.version, group)
        for file, weight, group in unique.values()
        if file not in left_out
    ]
    return Corpus(join_small(pieces, piece_bytes), entries, options)


def _report(left_out: Mapping[File, str]) -> None:
    names: dict[str, list[str]] = {}
    for file, cause in left_out.items():
        names.setdefault(cause, []).append(file.name)
    for cause, files in sorted(names.items()):
        more = f" and {len(files) - 1:,} more" if len(files) > 1 else ""
        logging.getLogger(__name__).warning("left out %r%s: %s", min(files), more, cause)
