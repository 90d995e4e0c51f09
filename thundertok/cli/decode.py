"""`thundertok decode`"""

import argparse
import codecs
from collections.abc import Iterator
from itertools import chain

from thundertok.cli import pipes
from thundertok.errors import ThunderTokError

_LONGEST_ID = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pipes.add_tokenizer(parser)
    pipes.add_file(parser, "ids, separated by whitespace")


def run(arguments: argparse.Namespace) -> None:
    from thundertok.baselines.loader import load_tokenizer

    pipes.check_redirection(arguments)
    tokenizer = load_tokenizer(arguments.tokenizer)
    for data in tokenizer.decode_blocks(_id_blocks(arguments.file, tokenizer.vocab_size)):
        pipes.write(data)


def _id_blocks(file: str, vocab_size: int) -> Iterator[list[int]]:
    def refuse(index: int, cause: str) -> ThunderTokError:
        return ThunderTokError(f"{pipes.name_of(file)}, item {done + index + 1}: {cause}")

    held, done = b"", 0
    for block in chain(pipes.read_blocks(file), [b" "]):
        words = (held + block if done else (held + block).removeprefix(codecs.BOM_UTF8)).split()
        is_cut = words and not block[-1:].isspace() and len(words[-1]) <= _LONGEST_ID
        held = words.pop() if is_cut else b""
        if not words:
            continue
        if not b"".join(words).isdigit() or max(map(len, words)) > _LONGEST_ID:
            index = next(i for i, word in enumerate(words) if not word.isdigit() or len(word) > _LONGEST_ID)
            word = words[index][:_LONGEST_ID].decode(errors="backslashreplace")
            found = "UTF-16 text" if words[index].startswith(codecs.BOM_UTF16_LE) else repr(word)
            raise refuse(
                index, f"{found} is not an id. Pass whole numbers separated by spaces, as `encode` writes."
            )
        ids = list(map(int, words))
        if (largest := max(ids)) >= vocab_size:
            advice = "Decode with the tokenizer that made the ids."
            raise refuse(
                ids.index(largest), f"id {largest} is out of range (0 to {vocab_size - 1}). {advice}"
            )
        yield ids
        done += len(ids)
