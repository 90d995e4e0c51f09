"""The default against the paper's recipe, for small vocabularies and small corpora.

The exit status is 1 if the default needs over 3% more tokens anywhere, or fills less than the paper's recipe.
"""

import sys
from itertools import accumulate, takewhile

from common import Bench, print_table, texts_of

from thundertok import ThunderTokError, Tokenizer, train

SIZES = (1000, 2000, 4000, 8000, 16_000, 32_000)
CORPORA = {"100 kB": 100_000, "1 MB": 1_000_000, "5 MB": 5_000_000, "30 MB": 30_000_000}
MARGIN = 0.03


def start_of(documents: list[str], size: int) -> list[str]:
    ends = accumulate((len(document.encode()) for document in documents), initial=0)
    return documents[: len(list(takewhile(lambda end: end < size, ends)))]


def tokens_by_size(bench: Bench, corpus: list[str], recipe: str, held_out: list[str]) -> dict[int, int]:
    """For the sizes that the corpus fills."""
    sizes, folder = list(SIZES), bench.work / "sizes" / recipe
    while True:
        try:
            train(iter(corpus), recipe, vocab_size=sizes, output=folder)
            break
        except ThunderTokError as error:
            if "fills a vocabulary" not in str(error):
                raise
            sizes.pop()
    return {size: sum(map(len, Tokenizer.load(folder / str(size)).encode_batch(held_out))) for size in sizes}


def main() -> int:
    bench, rows, misses = Bench(__doc__, ("en", "code")), [], 0
    for part in bench.parts:
        documents, held_out = texts_of(*bench.training_files(part)[:2]), texts_of(bench.validation_file(part))
        for label, size in CORPORA.items():
            corpus = start_of(documents, size)
            ours, paper = (tokens_by_size(bench, corpus, recipe, held_out) for recipe in ("general", "paper"))
            changes = {ids: ours[ids] / paper[ids] - 1 for ids in paper if ids in ours}
            misses += len(paper) - sum(change <= MARGIN for change in changes.values())
            rows.append(
                [
                    f"{part}, {label}",
                    *(f"{100 * changes[ids]:+.1f}" if ids in changes else "" for ids in SIZES),
                ]
            )
    print_table(
        "The default's change in tokens against `paper`, in percent",
        ["", *(f"{ids:,}" for ids in SIZES)],
        rows,
    )
    return bool(misses)


if __name__ == "__main__":
    sys.exit(main())
