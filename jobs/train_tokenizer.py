#!/usr/bin/env python3
"""`thundertok train` as a Ray job. It takes the same flags, and without any it trains the demo.

ray job submit jobs/train_tokenizer.py
ray job submit --working-dir . -- python jobs/train_tokenizer.py CORPUS --output DIR --vocab-size N
"""

import sys
from functools import partial

from launcher import parse_job

from thundertok import demo
from thundertok.cli.main import execute, main


def train(flags: list[str]) -> int:
    if flags:
        return execute(parse_job("train", flags))
    arguments = parse_job("train", ["demo", "--output", "output/demo"], check_folders=False)
    arguments.vocab_size = str(demo.VOCAB_SIZE)
    arguments.run = partial(arguments.run, texts=demo.paragraphs())
    return execute(arguments) or main(["show", arguments.output, demo.SENTENCE])


if __name__ == "__main__":
    sys.exit(train(sys.argv[1:]))
