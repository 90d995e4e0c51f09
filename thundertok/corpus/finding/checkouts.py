"""A checkout gives what git tracks or would track."""

import os
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from pathspec import GitIgnoreSpec

from thundertok.corpus.finding.listing import Listing

IGNORE = ".gitignore"
# Each with what to take off a path and what to put before it. The innermost comes first.
Rules = tuple[tuple[str, str, GitIgnoreSpec], ...]


def leave_out_ignored(listing: Listing, paths: list[str]) -> set[str]:
    """Gives those of `paths` that are ignored. They may be more than its files, such as broken links.

    People keep their corpora out of git. So rules from above the root do not count if they leave nothing.
    """
    ignored = _ignored(listing, paths, above := _rules_above(listing.local_root))
    if above and ignored >= listing.files.keys():
        ignored = _ignored(listing, paths, ())
    if ignored and listing.local_root:
        for prefix in {"", *listing.folders_with(".git")}:  # What was added by force is tracked all the same.
            ignored -= {prefix + path for path in _git(f"{listing.local_root}/{prefix}", "ls-files", "-z")}
    listing.leave_out(ignored & listing.files.keys(), "ignored by git")
    return ignored


def _ignored(listing: Listing, paths: list[str], above: Rules) -> set[str]:
    listed, root = set(listing.folders_with(IGNORE)), listing.local_root

    @cache
    def rules_in(prefix: str) -> Rules | None:
        """None for a folder that is ignored. Nothing in it can be taken back."""
        outer = rules_in(prefix[: prefix.rfind("/", 0, -1) + 1]) if prefix else above
        if outer is None or (prefix and _matches(outer, prefix)):
            return None
        if root and os.path.lexists(f"{root}/{prefix}.git"):  # Another repository starts afresh.
            outer = _rules_of_repository(Path(root, prefix), prefix, "")
        if os.path.isfile(f"{root}/{prefix}{IGNORE}") if root else prefix in listed:  # noqa: PTH113
            return ((prefix, "", _parse(listing.read(prefix + IGNORE))), *outer)
        return outer

    found = ((path, rules_in(path[: path.rfind("/") + 1])) for path in paths)
    return {path for path, rules in found if rules is None or (rules and _matches(rules, path))}


def _matches(rules: Rules, path: str) -> bool:
    verdicts = (spec.check_file(before + path.removeprefix(off)).include for off, before, spec in rules)
    return next((verdict for verdict in verdicts if verdict is not None), False)


def _rules_above(root: str | None) -> Rules:
    rules = []
    for folder in Path(root).parents if root and not os.path.lexists(f"{root}/.git") else ():
        before = f"{os.path.relpath(root or '', folder)}/"
        with suppress(OSError):
            rules.append(("", before, _parse((folder / IGNORE).read_bytes())))
        if os.path.lexists(folder / ".git"):
            return (*rules, *_rules_of_repository(folder, "", before))
    return ()


def _rules_of_repository(top: Path, off: str, before: str) -> Rules:
    usual = Path(os.environ.get("XDG_CONFIG_HOME") or "~/.config", "git/ignore")
    files = _git(str(top), "rev-parse", "--git-path", "info/exclude") or [".git/info/exclude"]
    files += _git(str(top), "config", "-z", "--path", "core.excludesFile") or [os.path.expanduser(usual)]  # noqa: PTH111
    rules = []
    for file in files:
        with suppress(OSError):
            rules.append((off, before, _parse((top / file.rstrip("\n")).read_bytes())))
    return tuple(rules)


def _parse(data: bytes) -> GitIgnoreSpec:
    patterns: list[Any] = []
    for line in data.decode("utf-8-sig", "surrogateescape").splitlines():
        with suppress(ValueError):  # Git passes over a line that it cannot read.
            patterns += GitIgnoreSpec.from_lines([line]).patterns
    return GitIgnoreSpec(patterns)


def _git(folder: str, *arguments: str) -> list[str]:
    """Nothing where there is no git, or no repository. A checkout's own config may start no program."""
    command = ["git", "-c", "core.fsmonitor=false", "-C", folder, *arguments]
    with suppress(OSError, subprocess.CalledProcessError):
        output = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=True).stdout
        return list(filter(None, os.fsdecode(output).split("\0")))
    return []
