"""What `encode` and `decode` share: their arguments, and reading a file or a pipe a block at a time."""

import argparse
import io
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import cast

from thundertok.errors import ThunderTokError

_BLOCK_BYTES = 1 << 18


def add_tokenizer(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("tokenizer", metavar="TOKENIZER", help="a folder, URL, tokenizer.json or Hub name")


def add_file(parser: argparse.ArgumentParser, holds: str) -> None:
    parser.add_argument("file", nargs="?", default="-", metavar="FILE", help=f"{holds} (standard input)")


def check_redirection(arguments: argparse.Namespace) -> None:
    """After `>> FILE` the command would read what it writes, and perhaps never end."""
    from thundertok.outputs import Inputs, check_outputs
    from thundertok.storage import Folder

    file = "/dev/stdin" if arguments.file == "-" else arguments.file
    inputs = Inputs(folders=[arguments.tokenizer], files=[file])
    check_outputs([("standard output", Folder("/dev/stdout"))], inputs)


def name_of(file: str) -> str:
    return "standard input" if file == "-" else file


def read_blocks(file: str) -> Iterator[bytes]:
    """Whatever has arrived, without waiting for a full block."""
    try:
        with nullcontext(sys.stdin.buffer) if file == "-" else Path(file).open("rb") as stream:
            while block := cast(io.BufferedReader, stream).read1(_BLOCK_BYTES):
                yield block
    except OSError as error:
        raise ThunderTokError(f"{name_of(file)}: {error.strerror}. Name a file that can be read.") from None


def write(data: bytes) -> None:
    try:
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise ThunderTokError(f"standard output: {error.strerror}. Write somewhere else.") from None
