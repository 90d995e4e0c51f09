"""One training of rustbpe on all cores, from Parquet to its tokens, in a fresh process.

usage: train_rustbpe.py PATTERN VOCAB_SIZE FILE...
"""

import sys
from collections.abc import Iterator

import pyarrow.parquet as pq


def texts(files: list[str]) -> Iterator[str]:
    for file in files:
        for batch in pq.ParquetFile(file).iter_batches(1024, columns=["text"]):
            yield from batch["text"].to_pylist()


if __name__ == "__main__":
    import rustbpe

    pattern, size, *files = sys.argv[1:]
    tokenizer = rustbpe.Tokenizer()
    tokenizer.train_from_iterator(texts(files), int(size), pattern=pattern)
    if (found := len(tokenizer.get_mergeable_ranks())) != int(size):
        sys.exit(f"rustbpe learned {found:,} tokens")
