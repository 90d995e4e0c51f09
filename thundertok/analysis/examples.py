"""Choosing the sentences that the report segments side by side."""

import re
import zlib

LIMIT = 6

SENTENCE_END = re.compile(r"(?<=[.!?])\s+|(?<=[。！？])|\s*\n\s*\n\s*|(?<=[^\n]{100})\n")


class ExamplePicker:
    """Keeps the sentences with the lowest hash, which is a random choice that ignores document order."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._best: dict[str, list[tuple[bool, int, str]]] = {}

    def offer(self, group: str, document: str) -> None:
        # From the middle, since documents open with titles and end with references.
        start = max(0, len(document) // 2 - 400)
        sentences = [part for part in SENTENCE_END.split(document[start : start + 800]) if part.strip()]
        if start:
            sentences = sentences[1:-1] or sentences  # The outer two are cut short.
        best = self._best.setdefault(group, [])
        if sentences:
            best[:] = sorted({*best, min(map(self._rank, sentences))})[:LIMIT]

    def _rank(self, sentence: str) -> tuple[bool, int, str]:
        is_awkward = not 50 <= len(sentence) <= 160 or "\n" in sentence
        return is_awkward, zlib.crc32(f"{self._seed} {sentence}".encode()), sentence[:160]

    def chosen(self) -> list[tuple[str, str]]:
        """(group, sentence) pairs, from as many different groups as there are."""
        turns = sorted(
            (turn, rank, group) for group, best in self._best.items() for turn, rank in enumerate(best)
        )
        return sorted((group, rank[-1]) for _, rank, group in turns[:LIMIT])
