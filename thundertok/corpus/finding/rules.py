"""Which files of a folder are corpus. It is read as its own tools would read it."""

import json
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

from thundertok.corpus.finding.data_sets import CARD, keep_training_split
from thundertok.corpus.finding.listing import Listing
from thundertok.corpus.finding.names import RECORD_SUFFIXES, is_document, suffix_of
from thundertok.errors import ThunderTokError
from thundertok.storage.file import File

PASSED_OVER = "hidden, or a marker, checksum, licence or description"
_NOT_CORPUS = re.compile(
    r"""[.].* | _(success|started|committed|metadata|common_metadata|temporary|delta_log|spark_metadata).*
    | __macosx | __pycache__ | thumbs[.]db | desktop[.]ini | .*_\$folder\$
    | (readme|licen[cs]e|copying|notice)([._-][a-z]{2})?([.](md|txt|rst|html))?
    | (md5|sha\d*|b2|check)sums?([.]\w+)? | .*[.](crc|md5|sha\d+|md5sum|sha\d+sum|lock)
    | (state|dataset_info|dataset_infos|dataset_dict)[.]json | cache-[0-9a-f]{16}.*[.]arrow""",
    re.IGNORECASE | re.VERBOSE,
)
# In a source tree a README is text, and license.go, _metadata.py and checksum/ are code. So case matters.
_NOT_SOURCE = re.compile(
    r"""[.].* | _(SUCCESS|(started|committed)_\d+|(common_|spark_)?metadata|temporary|delta_log)
    | __MACOSX | __pycache__ | (?i:thumbs[.]db|desktop[.]ini) | .*_\$folder\$
    | (LICEN[CS]E|COPYING|NOTICE)([._-][A-Z0-9][\w.-]*)? | (?i:(licen[cs]e|copying|notice)[.](md|txt|rst))
    | (MD5|SHA\d*|B2|CHECK)SUMS?([.]\w+)? | .*[.](crc|md5|sha\d+|md5sum|sha\d+sum|lock)
    | (state|dataset_info|dataset_infos|dataset_dict)[.]json | cache-[0-9a-f]{16}.*[.]arrow""",
    re.VERBOSE,
)
# What is published beside a data set's files: its loader, its settings, its pictures.
_COMPANION = re.compile(r"[.](pyc?|ipynb|sh|ya?ml|toml|png|jpe?g|svg|gif)")
_OF_A_TOKENIZER = re.compile(
    r"""(training|tokenizer|(tokenizer_|generation_)?config)[.]json | chat_template[.]jinja
    | corpus-files[.]jsonl[.]gz | [^/]*[.]safetensors([.]index[.]json)?""",
    re.VERBOSE,
)


def is_worth_listing(name: str, whole_files: bool) -> bool:
    return not (_NOT_SOURCE.fullmatch(name) and (whole_files or _NOT_CORPUS.fullmatch(name)))


def choose(listing: Listing, whole_files: bool, named: Collection[str] | None = None) -> list[File]:
    """Leaves the corpus in `listing.files`, and gives the validation split. `named` are a glob's parts."""
    _leave_out_our_own(listing)
    card = listing.read(CARD) if named is None and CARD in listing.files else b""
    is_source = whole_files or _is_source_tree(listing)
    unwanted = _NOT_SOURCE if is_source else _NOT_CORPUS
    is_passed = cache(lambda name: unwanted.fullmatch(name) and name not in (named or ()))
    listing.leave_out([path for path in listing.files if any(map(is_passed, path.split("/")))], PASSED_OVER)
    if is_source:
        listing.files = {path: replace(file, in_source_tree=True) for path, file in listing.files.items()}
    else:
        _leave_out_companions(listing)
    return keep_training_split(listing, card)


def _is_source_tree(listing: Listing) -> bool:
    """Whether source files and pages far outnumber the files of data, or outweigh them."""
    files = [file for path, file in listing.files.items() if path.rpartition("/")[2].lower() != CARD.lower()]
    if listing.name.startswith("hf://") or not (sources := [file for file in files if is_document(file)]):
        return False
    data = [file for file in files if suffix_of(file) in RECORD_SUFFIXES or suffix_of(file) == ".txt"]
    data = [file for file in data if suffix_of(file) != ".json" or (file.size or 0) > 1 << 16]
    weights = [sum(file.size or 0 for file in each) for each in (sources, data)]
    return len(sources) > 4 * len(data) or (len(sources) > len(data) and weights[0] > weights[1])


def _leave_out_companions(listing: Listing) -> None:
    """Code is text in a source tree, but not beside records or in a repository of the Hub."""
    suffixes = {path: suffix_of(file) for path, file in listing.files.items()}
    causes = {".paths": "a list of paths"}
    if listing.name.startswith("hf://") or not RECORD_SUFFIXES.isdisjoint(suffixes.values()):
        causes |= dict.fromkeys(
            filter(_COMPANION.fullmatch, set(suffixes.values())),
            "code, settings or a picture beside the data",
        )
    if not causes.keys() >= set(suffixes.values()):
        for suffix, cause in causes.items():
            listing.leave_out([path for path in suffixes if suffixes[path] == suffix], cause)


def _leave_out_our_own(listing: Listing) -> None:
    """A run has its folder to itself. A tokenizer's may hold other files too."""
    for prefix in listing.folders_with("run.json"):
        record = _record(listing, f"{prefix}run.json")
        if "format" in record and ("command" in record or record.keys() >= {"config", "corpus"}):
            listing.leave_out(listing.below(prefix), "the folder of a run")
    for prefix in listing.folders_with("tokenizer.json"):
        paths = [path for path in listing.below(prefix) if _OF_A_TOKENIZER.fullmatch(path, len(prefix))]
        listing.leave_out(paths, "a tokenizer or a model")


def _record(listing: Listing, path: str) -> dict[str, Any]:
    """Nothing for someone else's file, which may be a corpus of any size."""
    with suppress(ValueError, RecursionError, ThunderTokError):
        if path in listing.files and (data := listing.read(path)).lstrip().startswith(b"{"):
            return json.loads(data)
    return {}
