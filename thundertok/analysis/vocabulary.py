"""Measures of a vocabulary, alone and given how often a text uses each token."""

import numpy as np

from thundertok.analysis.makeup import count_built_in
from thundertok.baselines.loader import AnyTokenizer
from thundertok.tokenizer.spelling import is_incomplete, is_multi_word

RENYI_ORDER = 2.5  # The order that best predicted translation quality in Zouhar et al. (2023).


class TokenKinds:
    """The spelling and the kind of every token, as arrays indexed by id."""

    def __init__(self, tokenizer: AnyTokenizer) -> None:
        self.spellings = [tokenizer.id_to_bytes(id) for id in range(tokenizer.vocab_size)]
        lengths = np.array([len(spelling) for spelling in self.spellings])
        self.is_ordinary = lengths > 0
        self.is_ordinary[list(tokenizer.special_tokens.values())] = False
        # Single bytes and our unknown token are there for completeness, whether or not any text gives them.
        self.is_learned = self.is_ordinary & (lengths > 1)
        self.is_learned[: count_built_in(self.spellings)] = False
        is_broken = np.array([is_incomplete(spelling) for spelling in self.spellings], dtype=bool)
        self.is_multi_word = np.array([is_multi_word(spelling) for spelling in self.spellings], dtype=bool)
        self.is_multi_word &= self.is_ordinary
        self.is_incomplete = is_broken & (lengths > 1)
        self.is_fallback = is_broken & (lengths == 1)
        self._distinct = {self.spellings[id] for id in np.flatnonzero(self.is_ordinary)}

    def __len__(self) -> int:
        return len(self.spellings)

    def share(self, chosen: np.ndarray) -> float:
        """The share of the ordinary tokens that the mask `chosen` selects."""
        return float((chosen & self.is_ordinary).sum() / max(1, self.is_ordinary.sum()))

    def overlap(self, other: "TokenKinds") -> float:
        return len(self._distinct & other._distinct) / max(1, len(self._distinct))

    def multi_word_by_rank(self, uses: np.ndarray, points: int = 80) -> list[tuple[int, float]]:
        """The share of multi-word tokens among the k most used, for k on a logarithmic grid.

        Ranking by use means the same for every algorithm, which ranking by id does not. Tokens that are
        used equally often count as their average.
        """
        _, tie, sizes = np.unique(-uses[self.is_ordinary], return_inverse=True, return_counts=True)
        shares = np.bincount(tie, self.is_multi_word[self.is_ordinary]) / sizes
        running = np.cumsum(np.repeat(shares, sizes))
        if not len(running):
            return []
        ranks = np.unique(np.geomspace(min(10, len(running)), len(running), points).round().astype(int))
        return [(int(rank), float(running[rank - 1] / rank)) for rank in ranks]


def unused_ids(is_ordinary: np.ndarray, is_learned: np.ndarray, uses: np.ndarray) -> list[int]:
    """The learned ones come first, by id: training ranked the lowest ids highest."""
    ids = np.flatnonzero(is_ordinary & (uses == 0))
    return [*ids[is_learned[ids]].tolist(), *ids[~is_learned[ids]].tolist()]


def renyi_efficiency(uses: np.ndarray) -> float | None:
    """The Rényi entropy of token use over the most it could be: 1 when all tokens are used equally."""
    if len(uses) < 2 or not uses.any():
        return None
    entropy = np.log(np.sum((uses / uses.sum()) ** RENYI_ORDER)) / (1 - RENYI_ORDER)
    return abs(float(entropy / np.log(len(uses))))
