"""From paths, folders, globs, URLs and lists to the files that they name."""

import glob
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from thundertok.corpus.finding.inventory import report_left_out
from thundertok.corpus.finding.names import is_table_or_records, suffix_of
from thundertok.corpus.finding.path_lists import is_list, read_list
from thundertok.corpus.finding.waiting import Counter, in_threads
from thundertok.errors import ThunderTokError
from thundertok.storage import web
from thundertok.storage.file import File
from thundertok.storage.listing import Tree
from thundertok.storage.remote import local_path, redact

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
_MOST_PROBES = 5000  # HTTP has no listings, so the size of each file costs a request.
_WORTH_A_LISTING = 100  # Files named in one remote folder.


class NotFound(ThunderTokError):
    """Nothing is at a location."""


@dataclass
class Found:
    """The files at a location, and for the name of each that is left out, the cause."""

    files: list[File] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)


def find_files(
    locations: Sequence[str], whole_files: bool = False, without: Sequence[File] = ()
) -> list[File]:
    """Each once, by name. A file named outright is always taken. What a folder leaves out is reported."""
    results = find(locations, whole_files)
    report_left_out(left_out_of(results))
    files = {file.identity: file for found in results for file in found.files}
    for file in without:
        files.pop(file.identity, None)
    return sorted(files.values(), key=lambda file: file.name)


def left_out_of(results: Sequence[Found]) -> dict[str, str]:
    """What one location leaves out, another may name."""
    taken = {file.name for found in results for file in found.files}
    return {name: cause for found in results for name, cause in found.left_out.items() if name not in taken}


def find(locations: Sequence[str], whole_files: bool = False) -> list[Found]:
    """What is at each location."""
    lists = {each: read_list(each) for each in locations if is_list(each)}
    places = list(dict.fromkeys(place for each in locations for place in lists.get(each, [each])))
    counter, listed = Counter("found", len(places)), Counter("listed")
    results = {}
    if urls := [place for place in places if web.is_http(place)]:
        files = web.probe(urls, counter.add) if len(urls) <= _MOST_PROBES else web.probe_some(urls)
        results = {file.url: Found([file]) for file in files}
    results |= _by_their_folders([place for place in places if place not in results], counter)

    def search(place: str) -> Found:
        found = _search(place, whole_files, listed)
        counter.add()
        return found if whole_files else _without_companions(found, place)

    # Each thread would list a repository of the Hub for itself.
    far = [place for place in places if place not in results and not _is_near(place)]
    results |= zip(far, in_threads(search, far), strict=True)
    results |= {place: search(place) for place in places if place not in results}
    joined = ([results[place] for place in lists.get(each, [each])] for each in locations)
    return [
        parts[0] if len(parts) == 1 else Found([f for part in parts for f in part.files], left_out_of(parts))
        for parts in joined
    ]


def _is_near(place: str) -> bool:
    return place.startswith("hf://") or local_path(place) is not None


def _by_their_folders(places: Sequence[str], counter: Counter) -> dict[str, Found]:
    """One request lists a thousand files. Whatever this does not find is then looked for by itself."""
    folders = defaultdict(set)
    for place in places:
        if "::" not in place and local_path(place) is None:
            folders[place.rpartition("/")[0]].add(place)

    def named_in(folder: str) -> list[File]:
        try:
            tree = Tree(folder)
            entries = [entry for entry in tree.children(tree.path) if entry.kind == "file"]
        except ThunderTokError:  # A bucket may let its files be read and not be listed.
            return []
        files = tree.files([entry for entry in entries if tree.url(entry.path) in folders[folder]])
        counter.add(len(files))
        return files

    full = [folder for folder in folders if len(folders[folder]) >= _WORTH_A_LISTING]
    return {file.url: Found([file]) for files in in_threads(named_in, full) for file in files}


def _search(location: str, whole_files: bool, listed: Counter) -> Found:
    if not location:
        raise NotFound("the name of the corpus is empty. Name a file, a folder, a glob or a URL.")
    shown = " ".join(redact(location)[:300].splitlines())
    unwanted, tree = _NOT_SOURCE if whole_files else _NOT_CORPUS, Tree(location, listed.add)
    entries = tree.search(lambda name: not unwanted.fullmatch(name))
    if entries is None:
        cause = "matches no file" if glob.has_magic(shown) else "no such file or folder"
        raise NotFound(f"{shown}: {cause}. Check the path.")
    found = Found(tree.files([entry for entry in entries if entry.kind == "file"]))
    for entry in (entry for entry in entries if entry.kind != "file"):
        name = redact(tree.url(entry.path))
        if entry.kind == "device":
            raise ThunderTokError(
                f"{name}: a pipe or a device cannot be read twice. Save the text to a file."
            )
        if entry.kind == "passed over":
            found.left_out[name] = "hidden, or a marker, checksum, licence or description"
        elif whole_files:  # A link to a build's output, often.
            found.left_out[name] = "the link leads nowhere"
        else:
            raise ThunderTokError(f"{name}: the link leads nowhere. Mend it, or remove it.")
    if not found.files:
        raise ThunderTokError(
            f"{shown}: holds no corpus files. Name text, JSON Lines, Parquet or Arrow files."
        )
    return found


def _without_companions(found: Found, location: str) -> Found:
    """Code is text in a source tree, but not beside records or in a repository of the Hub."""
    suffixes = [suffix_of(file) for file in found.files]
    is_data_set = location.startswith("hf://") or any(map(is_table_or_records, suffixes))
    kept, left_out = [], dict(found.left_out)
    for file, suffix in zip(found.files, suffixes, strict=True):
        if suffix == ".paths":
            left_out[file.name] = "a list of paths"
        elif is_data_set and _COMPANION.fullmatch(suffix):
            left_out[file.name] = "code, settings or a picture beside the data"
        else:
            kept.append(file)
    return Found(kept, left_out) if kept else found
