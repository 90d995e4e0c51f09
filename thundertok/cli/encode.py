"""`thundertok encode`"""

import argparse
import codecs
from collections.abc import Iterator

from thundertok.cli import pipes
from thundertok.errors import ThunderTokError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pipes.add_tokenizer(parser)
    pipes.add_file(parser, "UTF-8 text, encoded as one document")


def run(arguments: argparse.Namespace) -> None:
    from thundertok.baselines.loader import load_tokenizer

    pipes.check_redirection(arguments)
    separator = ""
    for ids in load_tokenizer(arguments.tokenizer).encode_stream(_whole_characters(arguments.file)):
        if len(ids):
            pipes.write((separator + " ".join(map(str, ids.tolist()))).encode())
            separator = " "
    pipes.write(b"\n")


def _whole_characters(file: str) -> Iterator[bytes]:
    """The file's bytes, checked to be UTF-8 and never cut inside a character."""
    held, line = b"", 1
    try:
        for block in pipes.read_blocks(file):
            held += block
            _, size = codecs.utf_8_decode(held, "strict", False)
            yield held[:size]
            line += held.count(b"\n")
            held = held[size:]
        held.decode()
    except UnicodeDecodeError as error:
        line += held.count(b"\n", 0, error.start)
        utf16 = line == 1 and held.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        cause, source = (
            ("this is UTF-16", "utf-16") if utf16 else (f"byte 0x{held[error.start]:02X}", "ENCODING")
        )
        raise ThunderTokError(
            f"{pipes.name_of(file)}, line {line}: not valid UTF-8 ({cause}). "
            f"Convert it first: iconv -f {source} -t utf-8"
        ) from None
