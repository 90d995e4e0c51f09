import io
import json
import random

import pyarrow as pa
import pyarrow.parquet as pq

from thundertok.corpus import ReadOptions, Tally, open_corpus

LINES = [
    "The quick brown fox.\n",
    "서울에 대한 이야기\n",
    "  indented, with a \0 and a \u2028 inside\n",
    "😀\n",
]


def read(corpus, *, piece_bytes=16 << 20, batch_bytes=4 << 20, tally=None, **options):
    with open_corpus(corpus, ReadOptions(**options), piece_bytes=piece_bytes) as opened:
        batches = [batch for piece in opened.pieces for batch in piece.read(tally or Tally(), batch_bytes)]
        return [text for batch in batches for text in batch.to_pylist()]


def texts_of(pieces, tally=None):
    return [text for piece in pieces for batch in piece.read(tally or Tally()) for text in batch.to_pylist()]


def noise(count, size, seed=0):
    """Distinct lines of about `size` bytes that do not compress well."""
    return (random.Random(seed).randbytes(count * size // 2).hex("\n", size // 2) + "\n").splitlines(True)


def parquet(columns, **options):
    pq.write_table(pa.table(columns), written := io.BytesIO(), **options)
    return written.getvalue()


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def json_lines(records):
    return "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records)
