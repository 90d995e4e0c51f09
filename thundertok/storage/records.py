"""Versioned JSON files, and the record by which a folder knows the run that it belongs to."""

import json
from collections.abc import Iterator
from typing import Any

from thundertok.errors import ThunderTokError
from thundertok.storage import upgrades
from thundertok.storage.folder import Folder

FORMAT = 1
RUN = "run.json"
_FINGERPRINTS = ("corpus", "valid")  # These parts of a run give each file's size and version.


def dump(document: dict[str, Any], indent: int | None = 2) -> bytes:
    return (json.dumps(document, indent=indent, ensure_ascii=False) + "\n").encode(errors="backslashreplace")


def read_json(folder: Folder, name: str) -> dict[str, Any]:
    data, cause = folder.read(name), "not a JSON object"
    try:
        if isinstance(document := json.loads(data), dict):
            return document
    except (ValueError, RecursionError) as error:
        cause = f"not valid JSON ({error})"
    raise ThunderTokError(f"{folder / name}: {cause}. The file is truncated or edited: restore it.")


def write_record(folder: Folder, name: str, record: dict[str, Any]) -> None:
    folder.write(name, dump({"format": FORMAT, **record}))


def read_record(folder: Folder, name: str, newest: int = FORMAT) -> dict[str, Any]:
    data = folder.read(name)
    try:
        version = (record := json.loads(data))["format"]
    except (ValueError, KeyError, TypeError):
        raise ThunderTokError(f"{folder / name} is damaged. Restore it, or make the folder again.") from None
    if version not in range(1, newest + 1):
        raise ThunderTokError(
            f"{folder / name}: format {version!r} is unknown to this version. Upgrade thundertok."
        )
    return record


def check_resumable(
    folder: Folder, run: dict[str, Any], flag: str = "--output", newest: int = FORMAT
) -> bool:
    """Refuse a folder that holds anything but this same run. Says whether the run has begun there."""
    folder.check_writable()
    if not folder.exists(RUN):
        if folder.names():
            raise ThunderTokError(f"{folder} holds other files. Pass {flag} an empty or new folder.")
        folder.remove_drafts(is_ours=True)
        return False
    stored = upgrades.run(read_record(folder, RUN, newest), run := json.loads(dump(run)))
    del stored["format"]
    if changes := describe_changes(stored, run):
        raise ThunderTokError(
            f"{folder} holds another run: {changes}. Undo the change to resume, or pass another {flag}."
        )
    folder.remove_drafts(is_ours=True)
    return True


def describe_changes(old: dict[str, Any], new: dict[str, Any]) -> str:
    """Empty if there are none."""
    changes = list(_changes("", old, new))
    return "; ".join(changes[:3]) + (f" (and {len(changes) - 3} more changes)" if len(changes) > 3 else "")


def check_shared(folder: Folder, name: str = RUN) -> None:
    """Called by a worker, of a file that the driver has seen."""
    if not folder.exists(name):
        raise ThunderTokError(f"{folder} is not on every node. Use a shared file system or object storage.")


def _changes(name: str, old: Any, new: Any) -> Iterator[str]:
    if name in _FINGERPRINTS and isinstance(old, dict) and isinstance(new, dict):
        for file in sorted({file for file, _ in old.items() ^ new.items()}):
            yield f"{file} {'is new' if file not in old else 'has changed' if file in new else 'is gone'}"
    elif isinstance(old, dict) and isinstance(new, dict):
        for key in new | old:
            yield from _changes(f"{name} {key}".strip(), old.get(key), new.get(key))
    elif old != new:
        yield f"{name} was {old!r} and is now {new!r}"
