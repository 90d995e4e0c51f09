"""What a command checks before any work: that writing costs it no input, and nobody their files."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from thundertok.errors import ThunderTokError
from thundertok.storage import Folder, redact
from thundertok.storage.records import RUN, read_json
from thundertok.storage.remote import local_path
from thundertok.tokenizer.files import CHAT_TEMPLATE, CONFIG, PUBLISHED, RECORD, TOKENIZER, split_location

Location = str | os.PathLike[str]
Output = tuple[str, Folder]  # A flag, and a file that it writes or a folder that it fills.

_MODEL_CONFIG = "config.json"
# Loading looks for these, so one that is absent may not be made either.
_LOADED = (
    *(*PUBLISHED, CONFIG, RECORD, CHAT_TEMPLATE, "special_tokens_map.json", "added_tokens.json"),
    *(_MODEL_CONFIG, "generation_config.json", "model.safetensors.index.json", RUN),
)


class Inputs(NamedTuple):
    """What a command reads. None stands for a flag that was not given."""

    corpora: Sequence[Any] = ()  # Each is whatever `open_corpus` takes.
    folders: Sequence[Location | None] = ()  # Tokenizers, models and token streams.
    files: Sequence[Location | None] = ()  # Such as configs, which may lie in a folder that is filled.
    whole_files: bool = False


def check_outputs(outputs: Iterable[Output], inputs: Inputs) -> None:
    """Refuse an output that is an input or holds one, or that is another output, under any spelling."""
    written: dict[str, Output] = {}
    for flag, place in outputs:
        for key in _keys(place.url):
            if (other := written.setdefault(key, (flag, place))[0]) != flag:
                raise ThunderTokError(f"{other} and {flag} name the same file, {place}. Give each its own.")
    around = tuple(f"{key}/" for key in written)

    def check(location: str, folders: tuple[str, ...]) -> None:
        for key in _keys(location):
            if key in written or key.startswith(folders):
                flag, place = written.get(key) or next(written[f[:-1]] for f in folders if key.startswith(f))
                name = str(Folder(location))
                what = "is" if name == str(place) else f"{'is' if key in written else 'holds'} {name},"
                raise ThunderTokError(f"{flag}: {place} {what} an input of this command. Write elsewhere.")

    for file in (os.fspath(each) for each in inputs.files if each):
        if (path := local_path(file)) is None or os.path.isfile(path):  # noqa: PTH113 (it never raises)
            check(file, ())
    places = [place for _, place in written.values()]
    for file in _loaded_files(inputs.folders, places):
        check(file, around)
    # Listing a corpus can take minutes, and finds no file that is yet to be made.
    if places := [place for place in places if not place.is_local or Path(place.url).exists()]:
        for corpus in filter(lambda corpus: corpus is not None, inputs.corpora):
            for file in _corpus_files(corpus, inputs.whole_files, places):
                check(file, around)


def is_same(one: Folder, other: Folder) -> bool:
    return not set(_keys(one.url)).isdisjoint(_keys(other.url))


def _keys(location: str) -> list[str]:
    """Two names of one file share a key. The first is its path with no link in it."""
    if "://" in location:
        location = location.rpartition("::")[2]  # The archive, or what is behind the cache.
    if (path := local_path(location)) is None:
        scheme, _, rest = redact(location).partition("://")
        return [f"{ {'s3a': 's3', 'gcs': 'gs'}.get(scheme, scheme) }://{rest.strip('/')}"]
    keys = []
    with suppress(OSError, ValueError):
        keys.append(os.path.realpath(path))
        status = Path(path).stat()
        keys.append(f"inode {status.st_ino} of {status.st_dev}")
    return keys


def _may_meet(location: str, places: Sequence[Folder]) -> bool:
    """Whether a location is worth listing. On this machine links lead anywhere; elsewhere there are none."""
    if local_path(location) is not None or "::" in location:
        return True
    start = re.split(r"[*?[]", _keys(location)[0])[0]
    others = [_keys(place.url)[0] for place in places if not place.is_local]
    return any(other.startswith(start) or start.startswith(other) for other in others)


def _loaded_files(locations: Sequence[Location | None], places: Sequence[Folder]) -> Iterator[str]:
    for location in (os.fspath(each) for each in locations if each):
        folder, name = split_location(location)
        if name != TOKENIZER:  # A tiktoken file may have any name.
            yield location
            continue
        is_here = folder.is_local and os.path.isdir(folder.url)  # noqa: PTH112
        if not is_here:
            yield location
        if is_here or (not folder.is_local and _may_meet(folder.url, places)):
            weights = [name for name in folder.names() if name.endswith(".safetensors")]
            yield folder.url
            yield from ((folder / name).url for name in (*_LOADED, *weights))


def _corpus_files(corpus: Any, whole_files: bool, places: Sequence[Folder]) -> Iterator[str]:
    from thundertok.corpus import Source
    from thundertok.corpus.finding.files import NotFound, find
    from thundertok.corpus.finding.path_lists import PREFIX, is_list, read_list

    items = corpus if isinstance(corpus, Mapping | list | tuple | set | frozenset) else [corpus]
    locations: list[str] = []
    for item in (item.location if isinstance(item, Source) else item for item in items):
        if not isinstance(item, str | os.PathLike):
            return
        if is_list(location := os.fspath(item)):
            yield location.removeprefix(PREFIX).partition("::")[0]
        locations += read_list(location) if is_list(location) else [location]
    with suppress(NotFound):  # The command says so when it opens the corpus.
        for found in find([each for each in locations if _may_meet(each, places)], whole_files):
            yield from (file.url for file in found.files)


def check_run_folder(command: str, folder: Folder, inputs: Inputs) -> None:
    """For a command that has a folder to itself. `check_resumable` later compares the settings."""
    check_outputs([("--output", folder)], inputs)
    folder.check_writable()
    if (owner := _read(folder, RUN).get("command", command)) != command:
        raise ThunderTokError(f"{folder} holds a run of `{owner}`. Pass another --output, or remove it.")
    if not folder.exists(RUN) and folder.names():
        raise ThunderTokError(f"{folder} holds other files. Pass --output an empty or new folder.")


def check_tokenizer_folders(
    command: str, folders: Iterable[Folder], inputs: Inputs, work_dir: Location | None = None
) -> None:
    """For `train` and `baseline`, which replace a tokenizer's files and keep all others."""
    from thundertok.corpus.finding.inventory import FULL_LIST

    names = (TOKENIZER, CONFIG, RECORD, *[CHAT_TEMPLATE] * (command == "train"))
    folders = list(folders)
    work = [] if work_dir is None else [("--work-dir", Folder(work_dir))]
    for folder in [*folders, *(folder for _, folder in work)]:
        folder.check_writable()
    files = [("--output", folder / name) for folder in folders for name in (*names, FULL_LIST)]
    check_outputs(files + work, inputs)
    for folder in folders:
        if others := _not_replaceable(command, folder, names):
            raise ThunderTokError(f"{folder} holds {others}. Pass another --output, or remove it.")


def _not_replaceable(command: str, folder: Folder, names: Sequence[str]) -> str | None:
    """The record is the first file of a set to come and the last to go, so a killed run has left it too."""
    if (owner := _read(folder, RUN).get("command")) in ("pretrain", "finetune", "adapt", "extend"):
        return f"a model of `{owner}`"
    if not (present := list(filter(folder.exists, names))):
        return None
    if "model_type" in _read(folder, _MODEL_CONFIG):
        return "a model"
    record = _read(folder, RECORD)
    if not record.keys() >= {"format", "algorithm", "corpus"}:
        return f"a {present[0]} that `{command}` did not write"
    if (owner := "train" if record["algorithm"] == "thundertok" else "baseline") != command:
        return f"a tokenizer of `{owner}`"
    if CHAT_TEMPLATE in present and not record.get("config", {}).get("chat_template"):
        return f"a {CHAT_TEMPLATE} that `{command}` did not write"
    parent, name = os.path.split(_keys(folder.url)[0])
    if name == "tokenizer" and _read(Folder(parent), RUN).get("command") == "tokenize":
        return "the tokenizer of a token stream"
    return None


def _read(folder: Folder, name: str) -> dict[str, Any]:
    """Nothing for a file that is absent, or that is someone else's and no JSON."""
    with suppress(ThunderTokError):
        return read_json(folder, name) if folder.exists(name) else {}
    return {}
