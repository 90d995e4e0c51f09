"""One timing of an encoder, in a fresh process. It also runs where only `tokenizers` 1.0 is installed.

usage: encode_once.py LIBRARY MODEL WAY TEXTS.json    (prints seconds)
"""

import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

Way = Callable[[Any], Any]


def ways_of(library: str, model: str) -> dict[str, Way]:
    """A batch is each library's fastest way, whatever it returns. Calls give Python lists, text by text."""
    if library == "thundertok":
        from thundertok import Tokenizer

        ours = Tokenizer.load(model)
        return {
            "batch": lambda texts: ours.encode_flat(texts, threads=1),
            "two threads": lambda texts: ours.encode_flat(texts, threads=2),
            "calls": lambda texts: [ours.encode(text) for text in texts],
        }
    if library == "sentencepiece":
        import sentencepiece

        processor = sentencepiece.SentencePieceProcessor(model_file=model)
        return {
            "batch": lambda texts: processor.encode(texts, num_threads=1),
            "calls": lambda texts: [processor.encode(text) for text in texts],
        }
    if library == "gigatoken":
        import gigatoken

        giga = gigatoken.Tokenizer(f"{model}/tokenizer.json")
        return {
            "batch": lambda texts: giga.encode_batch(texts, parallel=False),
            "calls": lambda texts: [giga.encode(text).tolist() for text in texts],
        }
    import tokenizers

    peer = tokenizers.Tokenizer.from_file(f"{model}/tokenizer.json")
    peer = peer.compile() if hasattr(peer, "compile") else peer
    return {
        "batch": getattr(peer, "encode_batch_fast", peer.encode_batch),
        "calls": lambda texts: [peer.encode(text).ids for text in texts],
    }


def main(library: str, model: str, way: str, texts_file: str) -> None:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: 2 if way in ("two threads", "start") else 1])
    os.environ["TOKENIZERS_PARALLELISM"] = "false"
    started = time.perf_counter()
    if way == "start":
        ways_of(library, model)["calls"](["The first sentence."])
    else:
        encode = ways_of(library, model)[way]
        warm_up, unseen = json.loads(Path(texts_file).read_text())
        encode(warm_up)
        started = time.perf_counter()
        _ = encode(unseen)  # Kept, so that freeing it is not timed.
    print(time.perf_counter() - started)


if __name__ == "__main__":
    main(*sys.argv[1:])
