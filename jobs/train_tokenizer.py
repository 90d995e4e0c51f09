#!/usr/bin/env python3
"""`thundertok train` as a Ray job. It takes the same flags, and without any it trains the demo.

ray job submit jobs/train_tokenizer.py
ray job submit --working-dir . -- python jobs/train_tokenizer.py CORPUS --output DIR --vocab-size N
"""

import os
import sys
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # The checkout need not be installed.

from thundertok import demo
from thundertok.cli.main import execute, main, parse
from thundertok.remote import local_path


def train(flags: list[str]) -> int:
    arguments = parse(["train", *flags]) if flags else parse(["train", "demo", "--output", "output/demo"])
    arguments.ray = arguments.ray or ("auto" if "RAY_ADDRESS" in os.environ else "local")
    if not flags:
        arguments.vocab_size = str(demo.VOCAB_SIZE)
        arguments.run = partial(arguments.run, texts=demo.paragraphs())
        return execute(arguments) or main(["show", arguments.output, demo.SENTENCE])

    for flag, location in (("--output", arguments.output), ("--work-dir", arguments.work_dir)):
        if location and "/runtime_resources/working_dir_files/" in (local_path(location) or ""):
            sys.exit(
                f"error: {flag} {location} lies in Ray's copy of --working-dir, which Ray deletes after the job. "
                "Pass an absolute path or a URL."
            )
    return execute(arguments)


if __name__ == "__main__":
    sys.exit(train(sys.argv[1:]))
