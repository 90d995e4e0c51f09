"""A tar or zip archive is a folder. It is read twice: for its names, and then for its corpus."""

import lzma
import posixpath
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any, NamedTuple

import pyarrow as pa

from thundertok.corpus.finding.checkouts import IGNORE, leave_out_ignored
from thundertok.corpus.finding.data_sets import CARD
from thundertok.corpus.finding.listing import Listing
from thundertok.corpus.finding.rules import choose
from thundertok.corpus.finding.versioned_tables import DELTA_LOG, refuse_unreadable
from thundertok.corpus.reading.detection import pieces_or_cause, record_pieces
from thundertok.corpus.reading.head import TAR, TYPICAL_COMPRESSION, Head
from thundertok.corpus.reading.packing import decode_together
from thundertok.corpus.reading.piece import FilePiece, Tally
from thundertok.errors import ThunderTokError
from thundertok.storage.file import File
from thundertok.storage.reader import END
from thundertok.storage.retrying import explaining
from thundertok.storage.streams import open_bytes, open_seekable

# An archive may expand to the larger of these. Text shrinks to a twentieth at best.
MOST_BYTES, MOST_EXPANSION = 1 << 30, 200
_HELD_BYTES = 4 << 20  # A larger file is unpacked to disk.
_NOTES = (IGNORE, CARD, "run.json")  # What the rules for a folder read.
_MOST_PADDING = 1 << 16  # Blocks of zeros in a row.


def pieces(head: Head) -> list[FilePiece] | None:
    """Office documents and Java's libraries are zip files too, so there the name decides."""
    is_zip = head.suffix == ".zip" and head.data.startswith(b"PK") and not head.compression
    if not (is_zip or TAR.match(head.data)):
        return None
    return [
        ArchivePiece(
            **head.piece_fields(size=head.size * (TYPICAL_COMPRESSION if is_zip else 1)), is_zip=is_zip
        )
    ]


class _Member(NamedTuple):
    path: str
    size: int
    open: Callable[[], Any]


@dataclass(frozen=True, kw_only=True)
class ArchivePiece(FilePiece):
    unit = "record"
    is_zip: bool

    def records(self) -> Iterator[tuple[int, Any]]:
        heads = (Head(file, self.options, END, wants_text=False) for file in self._files(Tally()))
        with self._explaining():
            parts = (part for head in heads for part in record_pieces(head))
            yield from enumerate((record for part in parts for _, record in part.records()), 1)

    def decode(self, tally: Tally, batch_bytes: int, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        heads = (Head(file, self.options, END) for file in self._files(tally))
        with self._explaining():
            parts = (part for head in heads for part in pieces_or_cause(head, tally.left_out))
            yield from decode_together(parts, tally, batch_bytes, columns)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError) as error:
            raise self._refusal(f"is damaged or cut short ({error}). Fetch it again") from None

    def _listing(self) -> Listing:
        files, notes, total = {}, {}, 0
        limit = max(MOST_BYTES, MOST_EXPANSION * (self.file.size or self.size))
        for number, (path, size, open_) in enumerate(self._members()):
            if (total := total + size + tarfile.BLOCKSIZE) > limit:
                raise self._refusal(
                    f"expands to more than {MOST_EXPANSION} times its size, and more than 1 GiB. "
                    "If you trust it, unpack it"
                )
            # Of two members with one name, the later counts. So the version is the member's number.
            files[path] = File("archive://", size, str(number), shown=f"{self.file.name}/{path}")
            if posixpath.basename(path) in _NOTES and size <= _HELD_BYTES:
                notes[path] = open_().read()
        listing = Listing(self.file.name, files, (), lambda path: notes.get(path, b""))
        refuse_unreadable(listing.name, list(files))
        if listing.folders_with(DELTA_LOG):
            raise self._refusal("holds a Delta table, whose files include deleted rows. Unpack it")
        leave_out_ignored(listing, list(files))
        choose(listing, self.options.whole_files)
        return listing

    def _files(self, tally: Tally) -> Iterator[File]:
        """Each can be read until the next is asked for."""
        listing = self._listing()
        tally.left_out |= listing.left_out
        for number, (path, size, open_) in enumerate(self._members()):
            if not (file := listing.files.get(path)) or file.version != str(number):
                continue
            if size <= _HELD_BYTES:
                yield replace(file, content=open_().read())
                continue
            with tempfile.NamedTemporaryFile(prefix="thundertok-") as copy:
                self._unpack(open_(), copy, file.name)
                yield replace(file, url=copy.name)

    def _unpack(self, source: IO[bytes], copy: Any, name: str) -> None:
        while block := source.read(1 << 20):
            with explaining(f"unpack {name} to {copy.name} (TMPDIR chooses the place)"):
                copy.write(block)
                copy.flush()

    def _members(self) -> Iterator[_Member]:
        """The files. Links are passed over: what they lead to in the archive is read anyway."""
        for member in self._of_zip() if self.is_zip else self._of_tar():
            yield member._replace(path=posixpath.normpath(f"/{member.path}").lstrip("/"))

    def _of_zip(self) -> Iterator[_Member]:
        def open_(info: zipfile.ZipInfo) -> Any:
            try:
                return archive.open(info)
            except (RuntimeError, NotImplementedError):
                raise self._refusal("is encrypted, or packed by a rare method. Unpack it") from None

        with open_seekable(self.file) as stream, zipfile.ZipFile(stream) as archive:
            for info in archive.infolist():
                if not info.is_dir() and info.external_attr >> 28 != 0o12:
                    yield _Member(info.filename, info.file_size, partial(open_, info))

    def _of_tar(self) -> Iterator[_Member]:
        zeros = 0

        class Header(tarfile.TarInfo):
            """`tarfile` takes a damaged or missing header for the end. A whole archive ends in zeros."""

            @classmethod
            def fromtarfile(cls, archive: Any) -> Any:
                nonlocal zeros
                try:
                    header, zeros = super().fromtarfile(archive), 0
                except tarfile.HeaderError as error:
                    kind = type(error).__name__
                    zeros += kind == "EOFHeaderError"
                    if kind not in ("EOFHeaderError", "EmptyHeaderError") or not 0 < zeros < _MOST_PADDING:
                        raise tarfile.ReadError("a header or the end is missing") from None
                    raise
                return header

        with (
            open_bytes(self.file, self.compression, 1 << 20) as stream,
            tarfile.open(
                mode="r|", fileobj=stream, tarinfo=Header, ignore_zeros=True, bufsize=1 << 16
            ) as archive,
        ):
            while info := archive.next():
                vars(archive)["members"].clear()  # It would keep every header.
                if info.isfile():
                    yield _Member(info.name, info.size, partial(archive.extractfile, info))

    def _refusal(self, problem: str) -> ThunderTokError:
        return ThunderTokError(f"{self.file.name}: the archive {problem}.")
