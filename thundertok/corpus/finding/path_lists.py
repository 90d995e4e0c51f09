"""A file that lists the files of a corpus, one a line: `list::FILE`, `list::FILE::BASE` or `wet.paths.gz`."""

import glob

from thundertok.corpus.finding.names import suffix_of
from thundertok.errors import ThunderTokError
from thundertok.storage import web
from thundertok.storage.file import File
from thundertok.storage.listing import Tree
from thundertok.storage.remote import redact
from thundertok.storage.streams import encoding_of, open_text, read_head, text_lines

PREFIX = "list::"
_SERVERS = ("http://", "https://", "s3://", "gs://", "hf://")


def is_list(location: str) -> bool:
    if location.startswith(PREFIX):
        return True
    named = File(location, None, "")
    return suffix_of(named) == ".paths" and not glob.has_magic(named.name)


def read_list(location: str) -> list[str]:
    """The locations in it. Those that are relative start from the base, or else from the list's folder."""
    url, _, base = location.removeprefix(PREFIX).partition("::")
    file = file_at(url, "no such list of files. Check the path")
    head, compression = read_head(file)
    with open_text(file, compression, encoding_of(head)) as text:
        lines = list(text_lines(text, file.name, "is no path. Write one path or URL on each line, in UTF-8"))
    paths = [path for line in lines if (path := line.strip()) and not path.startswith("#")]
    if not paths:
        raise ThunderTokError(f"{file.name}: lists no file. Write one path or URL on each line.")
    folder = file.url.rpartition("/")[0] if file.is_local else file.url.partition("?")[0].rpartition("/")[0]
    root = base.rstrip("/") if base else _root(folder, paths[0])
    if not file.is_local:  # Someone else may have written it.
        drivers = (*_SERVERS, f"{file.url.partition('://')[0]}://")
        for path in paths:
            if "::" in path or ("://" in path and not path.startswith(drivers)):
                raise ThunderTokError(
                    f"{file.name}: names {redact(path)}, which may be on this machine. "
                    "Download the list to allow that."
                )
    is_here = file.is_local and not base
    return [
        path if "://" in path or (is_here and path[0] == "/") else f"{root}/{path.lstrip('/')}"
        for path in paths
    ]


def _root(folder: str, path: str) -> str:
    """Common Crawl keeps a list in crawl-data/NAME/, and begins each line with those two folders again."""
    parts = path.split("/")[:-1]
    for count in range(len(parts), 1, -1):
        if folder.endswith(repeated := "/" + "/".join(parts[:count])):
            return folder.removesuffix(repeated)
    return folder


def file_at(url: str, problem: str) -> File:
    """The one file with this very name. `problem` is for when there is none."""
    if web.is_http(url):
        return web.probe([url])[0]
    tree = Tree(url or ".")
    entry = tree.look_up(tree.path)
    if entry is None or entry.kind != "file":
        raise ThunderTokError(f"{redact(url)}: {problem}.")
    return tree.files([entry])[0]
