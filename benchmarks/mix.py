"""Tokens for each group of a corpus of code and twelve languages, shuffled into one file.

Tokenizers that the work folder lacks are trained first.
"""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from common import Bench, print_table, texts_of

from thundertok.analysis import compare

OUR_CUTS = ("--cuts", "lines", "--digits", "left")
# The name in the table, then the folder, the baseline or config, and its flags.
TOKENIZERS = {
    "BPE": ("bpe", "bpe"),
    "SuperBPE": ("superbpe", "superbpe"),
    "SuperBPE, 40%": ("superbpe-40", "superbpe", "--switch-percent", "40"),
    "SuperBPE, 40%, lines": ("superbpe-40-lines", "superbpe", "--switch-percent", "40", *OUR_CUTS),
    "`paper`": ("paper", "paper"),
    "`compact`": ("compact", "compact"),
    "Default, punctuation apart": ("apart", "default", "--set", "punctuation=apart"),
    "Default, not balanced": ("unbalanced", "default", "--set", "balance=false"),
    "Default": ("default", "default"),
}


def corpus_of(data: Path) -> list[Path]:
    """Thirteen arguments, and so thirteen groups."""
    patterns = ("en/train-00[0-3].parquet", "ko/train-000.parquet", "code/train-*.parquet")
    return [*(data / pattern for pattern in patterns), *sorted(data.glob("world/train-*.parquet"))]


def shuffled(bench: Bench) -> Path:
    """The same text in one file, with nothing to tell its languages apart."""
    file = bench.work / "mix.parquet"
    if not file.exists():
        texts = texts_of(*(f for path in corpus_of(bench.data) for f in sorted(path.parent.glob(path.name))))
        order = np.random.default_rng(0).permutation(len(texts))
        pq.write_table(pa.table({"text": texts}).take(order), file, row_group_size=2000)
    return file


def tokenizer_of(bench: Bench, label: str) -> Path:
    folder, name, *flags = TOKENIZERS[label]
    return bench.tokenizer("mix", name, *flags, corpus=[shuffled(bench)], saved_as=folder)


def validation_files(bench: Bench) -> dict[str, Path]:
    files = {name: bench.validation_file(name) for name in ("en", "code", "ko")}
    world = pq.read_table(bench.validation_file("world"))
    for language in sorted(pc.unique(world["source"]).to_pylist()):
        files[language] = bench.work / f"valid-{language}.parquet"
        pq.write_table(world.filter(pc.field("source") == language), files[language])
    return files


def table(bench: Bench) -> None:
    folders = {label: tokenizer_of(bench, label) for label in TOKENIZERS}
    files, rows = validation_files(bench), []
    for group, corpus in zip(files, compare(folders, files, by="").corpora, strict=True):
        bpe, *others = corpus.total.measures.values()
        low, high = others[-1].change_interval or (0, 0)
        changes = [f"{100 * other.change:+.1f}" for other in others]
        rows.append([group, f"{bpe.bytes_per_token:.2f}", *changes, f"{50 * (high - low):.1f}"])
    header = ["", "BPE's bytes a token", *list(folders)[1:], "± at 95%"]
    print_table("The change in tokens against BPE, in percent", header, rows)


if __name__ == "__main__":
    table(Bench(__doc__))
