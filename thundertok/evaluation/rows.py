"""The rows of a benchmark, from the Hub or from DIR/TASK/SPLIT.jsonl."""

from collections.abc import Iterable, Iterator
from typing import Any

from thundertok.corpus import ReadOptions
from thundertok.corpus.finding.path_lists import file_at
from thundertok.corpus.reading.fields import BadRecord
from thundertok.corpus.reading.piece import NAME_ENCODING
from thundertok.corpus.records import read_records
from thundertok.errors import ThunderTokError
from thundertok.storage import Folder, redact

Row = dict[str, Any]


class NoData(ThunderTokError):
    """A benchmark cannot be had. The others still run."""


def files_in(data_dir: str | None, tasks: Iterable[str]) -> list[str]:
    """Where the rows of these tasks may be."""
    folders = [Folder(data_dir) / task for task in tasks] if data_dir else []
    return [
        (folder / f"{split}.jsonl").url for folder in folders for split in ("train", "validation", "test")
    ]


def read_folder(folder: Folder, split: str) -> Iterator[tuple[str, Any]]:
    """Each row, and the place where it stands."""
    name = f"{split}.jsonl"
    if not folder.exists(name):
        raise NoData(f"{folder / name}: no such file. Add it, or leave out --data-dir to use the Hub.")
    place = None
    for place, row in read_records([file_at((folder / name).url, "is no file. Move it away")], ReadOptions()):
        if isinstance(row, BadRecord):
            # --encoding is for --text, and would not help here.
            raise ThunderTokError(f"{place}: {str(row).replace(NAME_ENCODING, 'Save the file as UTF-8')}.")
        yield place, row
    if place is None:
        raise NoData(f"{folder / name}: has no rows. Add some, or leave out --data-dir to use the Hub.")


def read_hub(path: str, name: str | None, split: str) -> Iterator[tuple[str, Any]]:
    import datasets

    try:
        rows = datasets.load_dataset(path, name, split=split).to_list()
    except Exception as error:  # From datasets, the Hub's client, its HTTP library or the file system.
        cause = str(error).strip().partition("\n")[0][:200].rstrip(".") or type(error).__name__
        raise NoData(
            redact(f"{path} could not be fetched from the Hub ({cause}). ")
            + "Pass --data-dir, or check the network; if it is gated, run `hf auth login`."
        ) from None
    if not rows:
        raise NoData(f"{path}: its {split} split has no rows. Pass --data-dir.")
    return ((f"{path}, {split} row {number}", row) for number, row in enumerate(rows, 1))
