"""A data set gives its training split once, by the conventions of Hugging Face's `datasets`."""

import re
from collections import defaultdict
from typing import Any

import yaml
from fsspec.utils import glob_translate

from thundertok.corpus.finding.listing import Listing
from thundertok.corpus.finding.names import RECORD_SUFFIXES, suffix_of
from thundertok.errors import ThunderTokError
from thundertok.storage.file import File

CARD = "README.md"
_SPLIT = re.compile(
    r"(?<![^-._ 0-9/])(?:(?P<train>train|training)|(?P<valid>validation|valid|dev|val)"
    r"|(?P<test>test|testing|eval|evaluation))(?![^-._ 0-9/])",
    re.IGNORECASE,
)
_PREFERRED = (".parquet", ".arrow", ".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".txt")
_FORMAT_FOLDER = re.compile(rf"(?<![^/])({'|'.join(suffix[1:] for suffix in _PREFERRED)})/", re.IGNORECASE)
_SHARD = re.compile(r"([-_.]?\d+-of-\d+(-[0-9a-f]{16})?)?[.]\w+([.](gz|zstd?|bz2|xz))?$", re.IGNORECASE)
_CAUSES = {
    "valid": "the validation split",
    "test": "a test split",
    "other": "not in the default config's splits",
}


def keep_training_split(listing: Listing, card: bytes) -> list[File]:
    """Gives the files of the validation split. `card` is the README of a folder that was named."""
    data = [path for path, file in listing.files.items() if _is_data(file)]
    splits = _by_card(listing, data, card) or _by_names(data)
    listing.leave_out(again := _in_another_format(listing, splits), "the same data in another format")
    splits = {path: split for path, split in splits.items() if path not in again}
    valid = [listing.files[path] for path, split in splits.items() if split == "valid"]
    for held, cause in _CAUSES.items():
        listing.leave_out([path for path, split in splits.items() if split == held], cause)
    return valid


def _is_data(file: File) -> bool:
    return suffix_of(file) in RECORD_SUFFIXES or suffix_of(file) in (".txt", "")


def _by_names(paths: list[str]) -> dict[str, str]:
    """A name marks a split only in a folder that has a training split too."""
    marked = {}
    for path in paths:
        if matches := list(_SPLIT.finditer(path)):
            # In train/test-pilots.txt, the folder decides. In train-data/test.jsonl, the file does.
            whole = [match for match in matches if match.end() == len(path) or _is_whole_name(path, match)]
            match = (whole or matches)[-1]
            marked[path] = path[: path.rfind("/", 0, match.start()) + 1], match.lastgroup or ""
    trained = {folder for folder, split in marked.values() if split == "train"}
    return {path: split for path, (folder, split) in marked.items() if folder in trained}


def _is_whole_name(path: str, match: re.Match[str]) -> bool:
    rest = path[match.end() :]
    return f"/{path}"[match.start()] == "/" and (rest[0] == "/" or bool(_SHARD.fullmatch(rest)))


def _by_card(listing: Listing, paths: list[str], card: bytes) -> dict[str, str]:
    if not (configs := _configs(listing, card)):
        return {}
    defaults = [each for each in configs if each.get("default") or each.get("config_name") == "default"]
    if len(configs) > 1 and not defaults:
        names = ", ".join(str(each.get("config_name")) for each in configs[:8])
        raise ThunderTokError(
            f"{listing.name}: this data set has {len(configs)} configs ({names}) and no default, "
            "and they may hold the same text. Name the folders or the files of those that you want."
        )
    config = (defaults or configs)[0]
    folder, given = f"{config.get('data_dir') or ''}/".lstrip("./"), config.get("data_files")
    if not given:
        inside = [path for path in paths if path.startswith(folder)]
        return dict.fromkeys(paths, "other") | dict.fromkeys(inside, "train") | _by_names(inside)
    splits: dict[str, str] = {}
    for entry in _as_list(given):
        name, globs = (entry["split"], entry["path"]) if isinstance(entry, dict) else ("train", entry)
        split = match.lastgroup or "" if (match := _SPLIT.search(str(name))) else "other"
        pattern = re.compile(
            "|".join(glob_translate(folder + each.removeprefix("./")) for each in _as_list(globs))
        )
        splits = dict.fromkeys(filter(pattern.match, paths), split) | splits
    if "train" not in splits.values():  # Its splits are such as languages, or it has only a test split.
        splits = {path: "train" for path, split in splits.items() if split == "other"} or dict.fromkeys(
            splits, "train"
        )
    return splits and dict.fromkeys(paths, "other") | splits


def _configs(listing: Listing, card: bytes) -> list[dict[str, Any]]:
    header = re.match(r"\s*---\s*\n(.*?)\n---", card.decode("utf-8-sig", "replace"), re.DOTALL)
    if not header or not re.search(r"(?m)^configs:", header[1]):
        return []
    try:
        configs = [
            dict(each) for each in yaml.safe_load(header[1])["configs"] or () if not isinstance(each, str)
        ]
        for entry in (entry for each in configs for entry in _as_list(each.get("data_files") or [])):
            "".join([entry] if isinstance(entry, str) else [str(entry["split"]), *_as_list(entry["path"])])
    except (yaml.YAMLError, KeyError, TypeError, ValueError):
        raise ThunderTokError(
            f"{listing.name}/{CARD}: its list of configs cannot be read. Mend it, or name a folder below."
        ) from None
    return configs


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _in_another_format(listing: Listing, splits: dict[str, str]) -> set[str]:
    """Such as train.jsonl beside train.parquet, or csv/train-0.csv beside json/train-0.json."""
    formats: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for path in (path for path, split in splits.items() if split in ("train", "valid")):
        if (suffix := suffix_of(listing.files[path])) in _PREFERRED:
            formats[_SHARD.sub("", _FORMAT_FOLDER.sub("", path))][suffix].append(path)
    others = (
        by_suffix[suffix]
        for by_suffix in formats.values()
        for suffix in sorted(by_suffix, key=_PREFERRED.index)[1:]
    )
    return {path for paths in others for path in paths}
