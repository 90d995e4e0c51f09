"""Bits per byte: what a model needs to encode held-out documents, over the same bytes for any tokenizer."""

import math
import unicodedata
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from os.path import commonprefix
from typing import Any, NamedTuple

import numpy as np

from thundertok.analysis.groups import GroupNames
from thundertok.corpus import Corpus, Tally
from thundertok.errors import ThunderTokError
from thundertok.evaluation.model import EvaluatedModel, window_of
from thundertok.evaluation.pool import Pool
from thundertok.evaluation.scoring import Span, windows
from thundertok.evaluation.spellings import wasted_bits
from thundertok.evaluation.suites import BYTES_A_POSITION
from thundertok.lm.models import StoredModel
from thundertok.utils.progress import Progress

_CALL_CHARACTERS = 1 << 17


class Window(NamedTuple):
    """The most that a model sees at once. Where the bytes take more tokens, the window is cut."""

    bytes: int
    tokens: int

    @classmethod
    def of(cls, model: StoredModel, size: int | None) -> "Window":
        """No longer than the rows that it was trained on: an adapted model has more positions than those."""
        if size is not None and size < 2:
            raise ThunderTokError(f"--window-bytes is {size}. Pass 2 or more.")
        trained, positions = model.training(), window_of(model.config)
        tokens = min(positions, trained.get("sequence_length", positions))
        return cls(size or trained.get("window_bytes") or BYTES_A_POSITION * tokens, tokens)


def bits_per_byte(
    pool: Pool, corpus: Corpus, window: Window, by: str | None, canonical: bool, progress: Progress
) -> tuple[dict[str, Any], int]:
    """The results, and the number of documents. `canonical` forgives the bits spent on other spellings."""
    tally, size, done, parts = Tally(), sum(piece.size for piece in corpus.pieces), 0.0, []
    labels: list[str] = []
    measure = partial(measure_documents, window=window, canonical=canonical)
    for part in pool.map(measure, _calls(corpus, tally, by, labels)):
        parts.append(part)
        done += part[:, 1].sum()
        progress.advance(min(1.0, done / max(size, 1)))
    if not parts:
        raise ThunderTokError("--text: there is no text to measure. Pass a corpus that has some.")
    if tally.skipped:
        progress.note(f"skipped {tally.skipped:,} bad record(s), such as {tally.reasons[0]}")

    bits, sizes, tokens, words, cut, normalised = np.concatenate(parts).T
    if cut.any():
        progress.note(
            f"{cut.sum():,.0f} window(s) of {window.bytes:,} bytes took more than {window.tokens:,} tokens, "
            "and lost context. Lower --window-bytes to give every tokenizer the same"
        )
    if normalised.any():
        progress.note(f"the tokenizer normalises {normalised.sum():,.0f} document(s) to NFC")
    ratio, count = bits.sum() / sizes.sum(), len(bits)
    # The standard error of a ratio of sums, with documents as the units that were drawn.
    error = "N/A" if count < 2 else float((bits - ratio * sizes).std(ddof=1) * math.sqrt(count) / sizes.sum())
    figures: dict[str, Any] = {
        "bits_per_byte,none": float(ratio),
        "bits_per_byte_stderr,none": error,
        "bytes,none": int(sizes.sum()),
        "tokens,none": int(tokens.sum()),
        "words,none": int(words.sum()),
        "window_bytes,none": window.bytes,
        "windows_cut,none": int(cut.sum()),
        "normalized_documents,none": int(normalised.sum()),
    }
    if by:
        names, group = np.unique(labels, return_inverse=True)
        ratios = np.bincount(group, bits) / np.bincount(group, sizes)
        figures["groups"] = dict(zip(names.tolist(), ratios.tolist(), strict=True))
    return figures, count


def _calls(corpus: Corpus, tally: Tally, by: str | None, labels: list[str]) -> Iterator[list[str]]:
    """Adds each document's value in the column `by` to `labels`."""
    texts, size = [], 0
    names = GroupNames(by or "", "--text", "Pass --by with a coarser column.")
    for batch in corpus.documents((by,) if by else (), tally):
        if by:
            labels += names.of(batch[by].to_pylist())
        for text in batch["text"].to_pylist():
            texts.append(text)
            size += len(text)
            if size >= _CALL_CHARACTERS:
                yield texts
                texts, size = [], 0
    if texts:
        yield texts


def measure_documents(
    evaluated: EvaluatedModel, texts: list[str], window: Window, canonical: bool = False
) -> np.ndarray:
    """A row for each document: its bits, bytes, tokens, words and cut windows, and if it was normalised."""
    groups, counts, wasted = [], [], []
    for text in texts:
        ids = evaluated.tokenizer.encode(text)
        back = evaluated.tokenizer.decode(ids)
        if back != text and unicodedata.normalize("NFC", back) != unicodedata.normalize("NFC", text):
            at = len(commonprefix([text, back]))  # noqa: RUF071 (they are no paths)
            raise ThunderTokError(
                f"{evaluated.name}: its tokenizer turns {text[at : at + 20]!r} into {back[at : at + 20]!r}, "
                "so its bits are for other bytes. Leave out bits_per_byte, or pass text that it keeps."
            )
        spans, cut = strided([evaluated.start_id, *ids], evaluated.byte_lengths[ids], window)
        groups.append(spans)
        wasted.append(wasted_bits(evaluated, ids, spans).sum() if canonical and spans else 0)
        counts.append((len(text.encode()), len(ids), len(text.split()), cut, back != text))
    bits = np.array([-score.log_p / math.log(2) for score in evaluated.score(groups)])
    return np.column_stack([bits - wasted, counts])


def strided(stream: list[int], lengths: np.ndarray, window: Window) -> tuple[list[Span], int]:
    """Each window predicts the tokens that start in its second half; the first predicts all of its own.

    `lengths` are the bytes of `stream[1:]`. Also gives the number of windows that had to be cut.
    """
    half, starts = window.bytes // 2, np.cumsum(lengths) - lengths
    edges = (1 + np.searchsorted(starts, np.arange(0, lengths.sum() + 2 * half + 1, half))).tolist()
    spans: list[Span] = []
    cut = 0
    for number, (first, end) in enumerate(pairwise([edges[0], *edges[2:]])):
        if first < end:
            start = edges[number] - 1  # As in training, the token before the window is its first input.
            is_cut = end - start - 1 > window.tokens
            step = -(-window.tokens // 2) if is_cut else window.tokens
            spans += windows(stream[start:end], first - start, window.tokens, step)
            cut += is_cut
    return spans, cut
