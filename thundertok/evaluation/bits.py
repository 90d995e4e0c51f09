"""Bits per byte: what a model needs to encode held-out documents, over the same bytes for any tokenizer."""

import math
from collections.abc import Iterator
from os.path import commonprefix
from typing import Any

import numpy as np

from thundertok.corpus import Corpus, Tally
from thundertok.errors import ThunderTokError
from thundertok.evaluation.model import EvaluatedModel
from thundertok.evaluation.pool import Pool
from thundertok.evaluation.scoring import Span
from thundertok.utils.progress import Progress

_CALL_CHARACTERS = 1 << 17


def bits_per_byte(pool: Pool, corpus: Corpus, progress: Progress) -> tuple[dict[str, Any], int]:
    """The results, and the number of documents."""
    tally, size, done, parts = Tally(), sum(piece.size for piece in corpus.pieces), 0.0, []
    for part in pool.map(_measure, _calls(corpus, tally)):
        parts.append(part)
        done += part[:, 1].sum()
        progress.advance(min(1.0, done / max(size, 1)))
    if not parts:
        raise ThunderTokError("--text: there is no text to measure. Pass a corpus that has some.")
    if tally.skipped:
        progress.note(f"skipped {tally.skipped:,} bad record(s), such as {tally.reasons[0]}")

    bits, sizes, tokens, words = np.concatenate(parts).T
    ratio, count = bits.sum() / sizes.sum(), len(bits)
    # The standard error of a ratio of sums, with documents as the units that were drawn.
    error = "N/A" if count < 2 else float((bits - ratio * sizes).std(ddof=1) * math.sqrt(count) / sizes.sum())
    return {
        "bits_per_byte,none": float(ratio),
        "bits_per_byte_stderr,none": error,
        "bytes,none": int(sizes.sum()),
        "tokens,none": int(tokens.sum()),
        "words,none": int(words.sum()),
    }, count


def _calls(corpus: Corpus, tally: Tally) -> Iterator[list[str]]:
    texts, size = [], 0
    for batch in corpus.documents((), tally):
        for text in batch["text"].to_pylist():
            texts.append(text)
            size += len(text)
            if size >= _CALL_CHARACTERS:
                yield texts
                texts, size = [], 0
    if texts:
        yield texts


def _measure(evaluated: EvaluatedModel, texts: list[str]) -> np.ndarray:
    """A row for each document: its bits, bytes, tokens and words."""
    groups, counts, window = [], [], evaluated.window
    for text in texts:
        ids = evaluated.tokenizer.encode(text)
        if (back := evaluated.tokenizer.decode(ids)) != text:
            at = len(commonprefix([text, back]))  # noqa: RUF071 (they are no paths)
            raise ThunderTokError(
                f"{evaluated.name}: its tokenizer turns {text[at : at + 20]!r} into {back[at : at + 20]!r}, "
                "so its bits are for other bytes. Leave out bits_per_byte, or pass text that it keeps."
            )
        stream = (evaluated.eos_id, *ids)
        rows = (stream[start : start + window + 1] for start in range(0, len(ids), window))
        groups.append([Span(row, len(row) - 1) for row in rows])
        counts.append((len(text.encode()), len(ids), len(text.split())))
    return np.column_stack([[-score.log_p / math.log(2) for score in evaluated.score(groups)], counts])
