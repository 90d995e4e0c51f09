"""Finding the files of a tokenizer: in a folder, at a URL or on the Hub, in whatever form it is published."""

import os
import re
from contextlib import suppress
from pathlib import Path

from thundertok.baselines.ranks import from_tekken, from_tiktoken, is_tekken
from thundertok.errors import ThunderTokError, require
from thundertok.storage import Folder
from thundertok.storage.records import read_json
from thundertok.tokenizer.files import CHAT_TEMPLATE, CONFIG, PUBLISHED, RECORD, TOKENIZER, split_location

_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_RANKS = (".tiktoken", ".model")
_LARGEST = 1 << 28


def locate(name: str | os.PathLike[str]) -> tuple[Folder, str]:
    """The folder, and the file in it that has the vocabulary."""
    location = _download(name) if isinstance(name, str) and is_hub_name(name) else os.fspath(name)
    folder, file = split_location(location)
    if Path(location).is_file() or (location.endswith(_RANKS) and not Path(location).is_dir()):
        parent, file = os.path.split(location)
        folder = Folder(parent or ".")
    elif not location.endswith(file):
        file = next(filter(folder.exists, PUBLISHED), file)
    if not folder.exists(file):
        raise ThunderTokError(
            f"{folder / file}: no such file. Pass a tokenizer's folder, a tokenizer.json, a tiktoken file, "
            "or a Hub name such as openai-community/gpt2."
        )
    return folder, file


def converted(folder: Folder, file: str) -> dict[str, bytes] | None:
    """The usual files for a tokenizer that is stored in another form."""
    if file == TOKENIZER:
        return None
    if folder.size(file) > _LARGEST:
        raise ThunderTokError(
            f"{folder / file}: is too large for a tokenizer. Check the order of the arguments."
        )
    if not (data := folder.read(file)).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
        return None if file.lower().endswith(".json") else from_tiktoken(data, str(folder / file))
    document = read_json(folder, file)
    return from_tekken(document, str(folder / file)) if is_tekken(document) else None


def tokenizer_files(name: str | os.PathLike[str]) -> dict[str, bytes]:
    """The files that make up a tokenizer, under the names that they have in a folder."""
    folder, file = locate(name)
    if files := converted(folder, file):
        return files
    beside = (RECORD, CHAT_TEMPLATE, CONFIG) if file == TOKENIZER else ()
    files = {other: folder.read(other) for other in beside if folder.exists(other)}
    return files | {TOKENIZER: folder.read(file)}


def is_hub_name(name: str) -> bool:
    """OWNER/NAME, unless it could be a path here: a mistyped path should not be sent to a server."""
    is_file = name.endswith((".json", *_RANKS))
    return bool(_HUB_NAME.fullmatch(name)) and not is_file and not Path(name).parent.exists()


def _download(name: str) -> str:
    hub, path = require("huggingface_hub", "compare", f"Fetching {name}"), None
    failure: Exception | None = None
    for file in PUBLISHED:
        try:
            path = hub.hf_hub_download(name, file)
            break
        except Exception as error:  # From the Hub's client, its HTTP library or the file system.
            failure = failure or error
            is_unreached = isinstance(error, hub.errors.LocalEntryNotFoundError)
            if is_unreached or not isinstance(error, hub.errors.EntryNotFoundError):
                break
    if path is None:
        raise ThunderTokError(
            f"{name}: not a folder here, and its {TOKENIZER} could not be fetched from the Hub "
            f"({type(failure).__name__}). Check the name and the network; "
            "if it is gated, run `hf auth login`."
        ) from failure
    for optional in (CONFIG, CHAT_TEMPLATE):
        with suppress(hub.errors.EntryNotFoundError):
            hub.hf_hub_download(name, optional)
    return str(path)
