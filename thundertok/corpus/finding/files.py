"""From paths, folders, globs, URLs and lists to the files that they name."""

import glob
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from thundertok.corpus.finding.checkouts import leave_out_ignored
from thundertok.corpus.finding.inventory import report_left_out
from thundertok.corpus.finding.listing import Listing
from thundertok.corpus.finding.path_lists import is_list, read_list
from thundertok.corpus.finding.rules import PASSED_OVER, choose, is_worth_listing
from thundertok.corpus.finding.versioned_tables import DELTA_LOG, keep_current_version, refuse_unreadable
from thundertok.corpus.finding.waiting import Counter, in_threads
from thundertok.errors import ThunderTokError
from thundertok.storage import web
from thundertok.storage.file import File, identities
from thundertok.storage.listing import Entry, Tree
from thundertok.storage.reader import END
from thundertok.storage.remote import local_path, redact
from thundertok.storage.streams import read_start

_MOST_PROBES = 5000  # HTTP has no listings, so the size of each file costs a request.
_LONGEST_NOTE = 64 << 20  # Of a file that a rule reads, such as a .gitignore.
_WORTH_A_LISTING = 100  # Files named in one remote folder.


class NotFound(ThunderTokError):
    """Nothing is at a location."""


@dataclass
class Found:
    """The files at a location, and for the name of each that is left out, the cause."""

    files: list[File] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    valid: list[File] = field(default_factory=list)  # Of those, a data set's validation split.


def find_files(locations: Sequence[str], whole_files: bool = False) -> list[File]:
    """Each once, by name. A file named outright is always taken. What a folder leaves out is reported."""
    results = find(locations, whole_files)
    report_left_out(left_out_of(results))
    files = [file for found in results for file in found.files]
    return sorted(dict(zip(identities(files), files, strict=True)).values(), key=lambda file: file.name)


def without(files: Sequence[File], others: Sequence[File]) -> list[File]:
    taken = set(identities(others))
    return [file for file, identity in zip(files, identities(files), strict=True) if identity not in taken]


def left_out_of(results: Sequence[Found]) -> dict[str, str]:
    """What one location leaves out, another may name."""
    left_out = {name: cause for found in results for name, cause in found.left_out.items()}
    taken = {file.name for found in results for file in found.files} if left_out else ()
    return {name: cause for name, cause in left_out.items() if name not in taken}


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
        return found

    # Each thread would list a repository of the Hub for itself.
    far = [place for place in places if place not in results and not _is_near(place)]
    results |= zip(far, in_threads(search, far), strict=True)
    results |= {place: search(place) for place in places if place not in results}
    joined = ([results[place] for place in lists.get(each, [each])] for each in locations)
    return [parts[0] if len(parts) == 1 else _joined(parts) for parts in joined]


def _joined(parts: Sequence[Found]) -> Found:
    files, valid = ([file for part in parts for file in getattr(part, kind)] for kind in ("files", "valid"))
    return Found(files, left_out_of(parts), valid)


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
    tree = Tree(location, listed.add)
    entries = tree.search(partial(is_worth_listing, whole_files=whole_files))
    if entries is None:
        cause = "matches no file" if glob.has_magic(shown) else "no such file or folder"
        raise NotFound(f"{shown}: {cause}. Check the path.")
    if [(entry.path, entry.kind) for entry in entries] == [(tree.path, "file")]:
        return Found(tree.files(entries))
    root, pattern = tree.root(entries)
    by_path = {entry.path.removeprefix(root).lstrip("/"): entry for entry in entries}
    listing = _listing(tree, root, by_path)
    _keep_current_versions(listing, tree, root, bool(pattern))
    others = {path: entry for path, entry in by_path.items() if entry.kind != "file"}
    ignored = leave_out_ignored(listing, [*listing.files, *others])
    valid = choose(listing, whole_files, pattern or None)
    is_source = whole_files or any(file.in_source_tree for file in listing.files.values())
    for path, entry in others.items():
        name = redact(tree.url(entry.path))
        if entry.kind == "passed over" or path in ignored:
            listing.left_out[name] = PASSED_OVER
        elif entry.kind == "device":
            raise ThunderTokError(
                f"{name}: a pipe or a device cannot be read twice. Save the text to a file."
            )
        elif is_source:  # A link to a build's output, often.
            listing.left_out[name] = "the link leads nowhere"
        else:
            raise ThunderTokError(f"{name}: the link leads nowhere. Mend it, or remove it.")
    if not listing.files:
        causes = "; ".join(sorted(set(listing.left_out.values())))
        raise ThunderTokError(
            f"{shown}: holds no corpus files{causes and f' (left out: {causes})'}. "
            "Name text, JSON Lines, Parquet or Arrow files."
        )
    return Found(list(listing.files.values()), listing.left_out, valid)


def _listing(tree: Tree, root: str, entries: dict[str, Entry]) -> Listing:
    paths = [path for path, entry in entries.items() if entry.kind == "file"]
    files = dict(zip(paths, tree.files([entries[path] for path in paths]), strict=True))

    def read(path: str) -> bytes:
        entry = (
            entries[path]
            if path in entries and entries[path].kind == "file"
            else tree.look_up(f"{root}/{path}")
        )
        return read_start(tree.files([entry])[0], _LONGEST_NOTE) if entry and entry.kind == "file" else b""

    unlisted = {path for path, entry in entries.items() if entry.kind == "passed over"}
    return Listing(redact(tree.url(root)), files, unlisted, read, None if tree.fs else root)


def _keep_current_versions(listing: Listing, tree: Tree, root: str, is_glob: bool) -> None:
    """The location may hold tables, or be a part of one: a glob of its files, or a partition."""

    def files_in(folder: str) -> list[Entry]:
        found = Tree(tree.url(folder)).search(lambda name: not name.startswith("."))
        return [entry for entry in found or () if entry.kind == "file"]

    def log_of(table: str) -> dict[str, bytes]:
        entries = files_in(log := f"{table.rstrip('/')}/{DELTA_LOG}")
        contents = in_threads(partial(read_start, size=END), tree.files(entries))
        return {
            entry.path.removeprefix(f"{log}/"): data for entry, data in zip(entries, contents, strict=True)
        }

    refuse_unreadable(listing.name, [*listing.files, *listing.unlisted])
    for prefix in (tables := listing.folders_with(DELTA_LOG)):
        keep_current_version(listing, prefix, "", partial(log_of, f"{root}/{prefix}"), not is_glob)
    top = re.sub(r"(/[^/=]+=[^/]*)+$", "", root)
    if (
        "" in tables
        or listing.name.startswith("hf://")
        or not any(".parquet" in path for path in listing.files)
    ):
        return
    if (is_glob or top != root) and tree.look_up(f"{top}/{DELTA_LOG}"):
        keep_current_version(listing, "", f"{root[len(top) :]}/".lstrip("/"), partial(log_of, top), False)
    elif top.endswith("/data") and tree.look_up(notes := f"{top.removesuffix('/data')}/metadata"):
        refuse_unreadable(listing.name, [entry.path for entry in files_in(notes)])
