"""`thundertok show`"""

import argparse
import os
import sys

from thundertok.cli import pipes
from thundertok.tokenizer.spelling import display

_BACKGROUNDS = (153, 223, 157, 218, 189)  # Pale, in the 256-colour palette.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pipes.add_tokenizer(parser)
    parser.add_argument("text", metavar="TEXT")


def run(arguments: argparse.Namespace) -> None:
    from thundertok.baselines.loader import load_tokenizer

    tokenizer = load_tokenizer(arguments.tokenizer)
    ids = tokenizer.encode(arguments.text)
    tokens = [display(tokenizer.id_to_bytes(id_)) for id_ in ids]
    if sys.stdout.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb":
        colours = (
            f"\x1b[38;5;16;48;5;{_BACKGROUNDS[index % len(_BACKGROUNDS)]}m" for index in range(len(ids))
        )
        print("".join(f"{colour}{token}\x1b[0m" for colour, token in zip(colours, tokens, strict=True)))
    else:
        print("|".join(token.replace("|", r"\|") for token in tokens))
    print(*ids)
    print(f"{len(ids)} tokens, {len(arguments.text.split())} words, {len(arguments.text.encode())} bytes")
