"""Which files a run read, and which it left out and why."""

import gzip
import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple

from thundertok.storage import Folder
from thundertok.storage.file import File
from thundertok.storage.records import dump

FULL_LIST = "corpus-files.jsonl.gz"
_MOST_NAMES = 1000  # In a record, which is read whenever its tokenizer is loaded.


class Input(NamedTuple):
    """`size` is that of the file as stored, and `share` the part of it that is in the sample."""

    name: str
    size: int | None
    weight: float
    version: str
    group: str = ""
    share: float = 1.0
    file: File | None = None


@dataclass(frozen=True)
class Inventory:
    inputs: list[Input]
    left_out: Mapping[str, str] = field(default_factory=dict)

    def record(self, found_later: Mapping[str, str], folder: Folder | None, list_name: str) -> dict[str, Any]:
        left_out = {each.name: "not in the sample" for each in self.inputs if not each.share}
        left_out |= self.left_out
        names = {each.name for each in self.inputs}  # What was found later is one of these, or is inside one.
        left_out |= {
            name: cause for name, cause in found_later.items() if not names.isdisjoint(_with_folders(name))
        }
        read = [each for each in self.inputs if each.share and each.name not in found_later]
        files: list[dict[str, Any]] = [
            {"name": each.name, "bytes": each.size, "weight": each.weight}
            | ({"share": round(each.share, 6)} if each.share < 1 else {})
            for each in read
        ]
        record: dict[str, Any] = {
            "files": files[:_MOST_NAMES],
            "file_count": len(files),
            "bytes": sum(round((each.size or 0) * each.share) for each in read),
            "left_out": [
                {"cause": cause, "count": len(names), "names": names[:_MOST_NAMES]}
                for cause, names in _by_cause(left_out).items()
            ],
        }
        if folder and max([len(files), *(each["count"] for each in record["left_out"])]) > _MOST_NAMES:
            rows = [*files, *({"name": name, "left_out": left_out[name]} for name in sorted(left_out))]
            folder.write(list_name, gzip.compress(b"".join(dump(row, None) for row in rows), 6, mtime=0))
            record["full_list"] = list_name
        return record


def _with_folders(name: str) -> Iterator[str]:
    return accumulate(name.split("/"), "{}/{}".format)


def summary_of(record: Mapping[str, Any]) -> str:
    """One line, of a record of what was read."""
    causes = ", ".join(f"{each['count']:,} ({each['cause']})" for each in record.get("left_out", ()))
    return f"{record.get('file_count', len(record['files'])):,} read" + (causes and f". Left out: {causes}")


def report_left_out(left_out: Mapping[str, str]) -> None:
    for cause, names in _by_cause(left_out).items():
        more = f" and {len(names) - 1:,} more" if len(names) > 1 else ""
        logging.getLogger(__name__).warning("left out %r%s: %s", names[0], more, cause)


def _by_cause(left_out: Mapping[str, str]) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for name, cause in sorted(left_out.items(), key=lambda item: item[::-1]):
        names.setdefault(cause, []).append(name)
    return names
