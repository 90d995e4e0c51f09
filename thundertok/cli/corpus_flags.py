"""The flags of every command that reads a corpus."""

import argparse
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from thundertok.errors import ThunderTokError
from thundertok.storage.remote import local_path, redact
from thundertok.utils.sizes import parse_size

if TYPE_CHECKING:
    from thundertok.corpus import ReadOptions, Sample, Source


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the corpus")
    field = "the field with the text; a.b if nested; repeat it to join several (the one that looks like text)"
    group.add_argument("--text-field", action="append", metavar="NAME", help=field)
    whole = "every text file is one document, as source and Markdown files are"
    group.add_argument("--whole-files", action="store_true", help=whole)
    add_decoding_flags(group, "text, JSON and CSV")


def add_decoding_flags(group: argparse._ActionsContainer, files: str) -> None:
    group.add_argument("--encoding", metavar="NAME", help=f"of {files} files, such as cp949 (utf-8)")
    group.add_argument(
        "--on-error", choices=["stop", "skip"], default="stop", help="what a bad record does (stop)"
    )


def add_text_flag(parser: argparse._ActionsContainer, help: str, required: bool = False) -> None:
    parser.add_argument("--text", required=required, nargs="+", action="extend", metavar="CORPUS", help=help)


def add_valid_flag(parser: argparse._ActionsContainer, help: str, metavar: str = "CORPUS") -> None:
    parser.add_argument("--valid", action="append", default=[], metavar=metavar, help=help)


def add_selection_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("choosing the data")
    size = group.add_mutually_exclusive_group()
    size.add_argument("--sample-documents", type=int, metavar="N", help="take a random sample of N documents")
    size.add_argument("--sample-bytes", metavar="SIZE", help="take a random sample of this size, such as 2GB")
    group.add_argument(
        "--sample-percent",
        type=float,
        metavar="P",
        help="read only a random P%% of the corpus, drawn by files and row groups",
    )
    group.add_argument("--seed", type=int, default=0, metavar="N", help="of the sample and of weights (0)")
    group.add_argument(
        "--weight",
        action="append",
        default=[],
        metavar="SOURCE=W",
        help="count the documents of one CORPUS argument W times; may be repeated",
    )


def read_options(arguments: argparse.Namespace) -> "ReadOptions":
    from thundertok.corpus import ReadOptions

    return ReadOptions(
        arguments.text_field or "text", arguments.encoding, arguments.on_error, arguments.whole_files
    )


def sample(arguments: argparse.Namespace) -> "Sample":
    from thundertok.corpus import Sample

    size = None if arguments.sample_bytes is None else parse_size(arguments.sample_bytes)
    return Sample(arguments.sample_documents, size, arguments.seed)


def sources(locations: Sequence[str | os.PathLike[str]], arguments: argparse.Namespace) -> "list[Source]":
    from thundertok.corpus import Source

    def key(location: str | os.PathLike[str]) -> str:
        return local_path(location) or os.fspath(location).rstrip("/")

    known = set(map(key, locations))
    weights: dict[str, float] = {}
    for flag in getattr(arguments, "weight", ()):
        location, equals, number = flag.rpartition("=")
        try:
            weight = float(number if equals else "")
        except ValueError:
            raise ThunderTokError(f"--weight {redact(flag)}: write SOURCE=NUMBER, such as ko/=2.5.") from None
        if key(location) not in known:
            names = ", ".join(map(redact, locations[:8]))
            raise ThunderTokError(f"--weight {redact(location)}: name one of the CORPUS arguments ({names}).")
        if weights.setdefault(key(location), weight) != weight:
            raise ThunderTokError(f"--weight {redact(location)}: has two weights. Give it one.")
    return [Source(location, weights.get(key(location), 1.0)) for location in locations]
