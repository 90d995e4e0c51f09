"""Opening a corpus: whatever the caller has, as a list of pieces."""

import logging
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from thundertok.corpus.finding.files import NotFound, find, left_out_of
from thundertok.corpus.finding.inventory import FULL_LIST, Input, Inventory, report_left_out
from thundertok.corpus.finding.marks import with_marks
from thundertok.corpus.reading.batches import lengths
from thundertok.corpus.reading.iterables import Spool, Stash, stash_iterable
from thundertok.corpus.reading.opening import Member, open_members
from thundertok.corpus.reading.piece import BATCH_BYTES, PIECE_BYTES, FilePiece, Piece, ReadOptions, Tally
from thundertok.corpus.sampling.documents import Sample, survey
from thundertok.corpus.sampling.files import open_sample
from thundertok.errors import ThunderTokError
from thundertok.storage import Folder, redact
from thundertok.storage.file import identities

_LARGEST_WEIGHT = 2**40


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


class Corpus:
    """Made by `open_corpus`. Close it, or use it in a `with`, to drop the copy of an iterable."""

    def __init__(
        self, pieces: list[Piece], inventory: Inventory, options: ReadOptions, holder: Any = None
    ) -> None:
        self.pieces = pieces
        self.options = options
        self.validation: list[str] = []  # The files of the validation splits that were left out.
        self._inventory = inventory
        self._holder = holder  # What the pieces point into: a spool or a materialised Ray Dataset.

    def __enter__(self) -> "Corpus":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        if isinstance(self._holder, Spool):
            self._holder.close()
        self._holder = None

    def describe(
        self, read: Tally | None = None, folder: Folder | None = None, name: str = FULL_LIST
    ) -> dict[str, Any]:
        """A record for JSON of the files that were read and left out, without credentials.

        `read` adds what the workers left out. Lists that are too long for the record are saved in `folder`,
        under `name`.
        """
        return self._inventory.record(read.left_out if read else {}, folder, name) | self.options.chosen()

    def fingerprint(self, with_groups: bool = False) -> dict[str, str]:
        """For each file, a value that changes when the file or its weight does, or else its group."""
        marks: dict[str, str] = {}
        inputs = self._inventory.inputs
        read = {number: entry.file for number, entry in enumerate(inputs) if entry.file and entry.share}
        marked = dict(zip(read, with_marks(list(read.values())), strict=True))
        for number, entry in enumerate(inputs):
            known = marked.get(number, entry)
            # Two URLs may differ in their query strings alone.
            name = f"{entry.name} ({number + 1})" if entry.name in marks else entry.name
            marks[name] = f"{known.size} bytes, version {known.version}, weight {entry.weight}"
            marks[name] += f", group {entry.group}" * with_groups
        return marks

    def documents(self, columns: Sequence[str] = (), tally: Tally | None = None) -> Iterator[pa.RecordBatch]:
        """Every document once, as "text" and further string `columns`, which are null where absent."""
        tally = tally or Tally()
        for piece in self.pieces:
            yield from piece.batches(tally, columns=tuple(columns))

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
    percent: float | None = None,
    seed: int = 0,
) -> Corpus:
    """Find and check a corpus, and divide it into pieces of about `piece_bytes`.

    `corpus` is a path, glob or URL; a list of those or of `Source`s; a mapping from location to weight; a
    Ray Dataset; or any other iterable of texts or records. An iterable is consumed here, into a temporary
    folder or through `stash`, which keeps an array and returns a picklable function that fetches it. Of
    its records, only the text and `columns` are kept.

    With `percent`, a seeded sample of files and of their parts stands for a corpus of files.
    """
    if percent is not None and not (isinstance(percent, Real) and 0 < percent <= 100):
        raise ThunderTokError(f"--sample-percent is a number above 0 and up to 100, not {percent!r}.")
    open_files = partial(_open_files, options=options, piece_bytes=piece_bytes, percent=percent, seed=seed)
    if isinstance(corpus, str | os.PathLike | Source):
        return open_files([corpus])
    if isinstance(corpus, Mapping):
        if not all(isinstance(weight, Real) for weight in corpus.values()):
            raise ThunderTokError(
                'a mapping gives each location a weight. For a data set with splits, pass data["train"].'
            )
        return open_files([Source(*item) for item in corpus.items()])
    if isinstance(corpus, list | tuple | set | frozenset) and all(
        isinstance(item, str | os.PathLike | Source) for item in corpus
    ):
        try:
            return open_files(corpus)
        except NotFound as error:
            # The command line passes Sources, and its users have no use for this advice.
            hint = " A list names files; for texts, pass iter(texts)."
            raise ThunderTokError(f"{error}{hint * all(isinstance(item, str) for item in corpus)}") from None
    if percent is not None:
        raise ThunderTokError("sample_percent draws from files. For other corpora, set sample_bytes.")
    if "ray.data" in sys.modules and isinstance(corpus, sys.modules["ray.data"].Dataset):
        from thundertok.corpus.reading.ray_data import NAME, dataset_pieces

        dataset = corpus.materialize()
        return _from_memory(NAME, *dataset_pieces(dataset, options, piece_bytes, columns), options, dataset)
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
    return Corpus(pieces, Inventory([Input(name, size, 1.0, f"{high:016x}{low:016x}")]), options, holder)


def _open_files(
    locations: Iterable[Any], options: ReadOptions, piece_bytes: int, percent: float | None, seed: int
) -> Corpus:
    sources = [item if isinstance(item, Source) else Source(item) for item in locations]
    if not sources:
        raise ThunderTokError("the corpus is an empty list. Name a file, a folder, a glob or a URL.")
    places = [os.fspath(source.location) for source in sources]
    results = find(places, options.whole_files)
    members = _each_once(
        Member(file, float(source.weight), group)
        for source, group, found in zip(sources, map(redact, places), results, strict=True)
        for file in found.files
    )
    if percent is None:
        opened = open_members(members, options, piece_bytes)
    else:
        opened = open_sample(members, options, piece_bytes, percent / 100, seed)
    left_out = left_out_of(results) | opened.left_out
    report_left_out(left_out)
    if not opened.pieces:
        more = f" and {len(sources) - 1} more" if len(sources) > 1 else ""
        raise ThunderTokError(f"{redact(places[0])}{more}: the corpus is empty. Name files with text.")
    inputs = [
        Input(file.name, file.size, weight, "unread", group, opened.shares.get(file.url, 1.0), file)
        for file, weight, group in members
        if file.name not in opened.left_out
    ]
    _report_fields(opened.pieces, options)
    corpus = Corpus(opened.pieces, Inventory(inputs, left_out), options)
    corpus.validation = [file.url for found in results for file in found.valid if file.name in left_out]
    return corpus


def _report_fields(pieces: Sequence[Piece], options: ReadOptions) -> None:
    others = {piece.options.fields: piece.file.name for piece in pieces if isinstance(piece, FilePiece)}
    for fields in others.keys() - {options.fields}:
        logging.getLogger(__name__).warning(
            "took the field %r as the text of %r", ", ".join(fields), others[fields]
        )


def _each_once(members: Iterable[Member]) -> list[Member]:
    """In the order of their names."""
    unique: dict[str, Member] = {}
    members = sorted(members, key=lambda member: (member.file.name, member.file.url, *member[1:]))
    for member, identity in zip(members, identities(member.file for member in members), strict=True):
        if (other := unique.setdefault(identity, member).weight) != member.weight:
            raise ThunderTokError(
                f"{member.file.name}: has two weights, {other:g} and {member.weight:g}. "
                "Name sources that do not overlap."
            )
    return list(unique.values())
