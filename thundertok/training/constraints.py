"""What the user has decided about tokens: the required, the banned, and those of a tokenizer to extend."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thundertok.errors import ThunderTokError
from thundertok.kernel.strings import Strings
from thundertok.tokenizer.files import Contents
from thundertok.tokenizer.pretokenizer import digit_groups
from thundertok.tokenizer.sensitive import are_secrets
from thundertok.tokenizer.viterbi import FALLBACK_PENALTY, MAX_LENGTH, SCORE_SCALE
from thundertok.tokenizer.vocabulary import Vocabulary
from thundertok.training.automatic import Fixed
from thundertok.training.chunks import Counted, concatenate
from thundertok.training.config import TrainConfig, other_ids_of, pretokenizer_of, specials_of
from thundertok.training.cutting import special_pattern
from thundertok.training.rounds.pruning import Candidates, rescaled

# Apostrophes and joiners are parts of words. A line break or a tab counts as punctuation.
_LETTER, _PUNCTUATION = r"[\p{L}\p{M}]", r"[^\p{L}\p{M}\p{N}\p{Cf} '’]"
_MISPLACED_PUNCTUATION = {"after-words": f"^{_LETTER}+{_PUNCTUATION}", "apart": _LETTER + _PUNCTUATION}


class Constraints:
    def __init__(self, config: TrainConfig, base: Contents | None, fixed: Fixed) -> None:
        self._config = config = config.model_copy(update={"digits": fixed.digits})
        self._base = base
        runs = Strings.from_list([run.encode() for run in _runs(config, fixed)])
        self._runs = runs.to_arrow().filter(~self._is_banned(runs)).to_pylist()
        self._required = [token.encode() for token in config.required_tokens] + self._runs
        self._scores = {
            group.encode(): round((score - config.token_cost) * SCORE_SCALE)
            for group, score in digit_groups(fixed.digits).items()
        }
        if base is not None:  # Its scores stay, so text without a new token keeps its ids.
            ids, old = base.vocabulary.matched_ids(), base.vocabulary
            scores = rescaled(old.scores[ids], 1 / config.score_scale, config.token_cost)  # As in its rounds.
            self._scores |= zip(map(old.tokens.__getitem__, ids.tolist()), scores.tolist(), strict=True)
        self._kept = list(dict.fromkeys([*self._scores, *self._required]))

        is_banned = self._is_banned(Strings.from_list(self._kept))
        if is_banned.any():
            token = self._kept[int(is_banned.argmax())]
            need = "required" if token in self._required else "in the base" if base else "needed for digits"
            shown = token.decode(errors="replace")
            raise ThunderTokError(f"{shown!r} is banned, but also {need}. Take it off the banned tokens.")

    def check_room(self, size: int) -> None:
        config, base = self._config, self._base
        are_bytes = config.partial_characters != "none"
        least = other_ids_of(config) + sum(len(token) > 1 or not are_bytes for token in self._kept)
        if size < least:
            digits = ", or pass --digits single" * (base is None and config.digits in ("left", "right"))
            what = "the base" if base else "the groups of digits" if digits else "the bytes"
            runs_too = ", or --set whole_runs=" * bool(self._runs)
            raise ThunderTokError(
                f"--vocab-size {size} has no room for {what} and the other tokens that must "
                f"be kept. Ask for {least} or more{digits}{runs_too}."
            )

    def with_kept(self, seeds: Counted) -> Counted:
        """The seeds, and after them the tokens to keep that the corpus did not give."""
        # Scoring looks a character up among the seeds, even one that is spelled in bytes.
        are_whole = self._config.partial_characters == "none"
        characters = sorted(set(b"".join(self._kept).decode())) if are_whole else []
        wanted = list(dict.fromkeys([*self._kept, *map(str.encode, characters)]))
        absent = [
            token for token, number in zip(wanted, _numbers_of(wanted, seeds), strict=True) if number < 0
        ]
        added = Counted(Strings.from_list(absent), np.zeros(len(absent), np.int64))
        return concatenate([seeds, added]) if absent else seeds

    def candidates(self, seeds: Counted, found: int) -> Candidates:
        """The tokens to keep, and those of the first `found` seeds that are allowed."""
        config, strings = self._config, seeds.strings
        start = Candidates.of(seeds, config)
        start.alive[found:] = False
        start.alive[self._is_banned(strings)] = False
        patterns = special_pattern(config), _MISPLACED_PUNCTUATION.get(config.punctuation)
        for pattern in filter(None, (*patterns, "^[0-9]{2}" * (config.digits == "single"))):
            start.alive[strings.search(pattern)] = False
        if config.drop_secrets:
            start.alive[are_secrets(strings)] = False
        numbers = _numbers_of(self._kept, seeds)
        start.alive[numbers] = start.kept[numbers] = True
        start.fixed[numbers[: len(self._scores)]] = list(self._scores.values())
        return start if self._base is None else replace(start, lowest=int(self._base.vocabulary.scores.min()))

    def vocabulary(self, candidates: Candidates) -> Vocabulary:
        vocabulary = candidates.vocabulary()
        if self._base is not None:
            vocabulary = _extend(self._base, vocabulary)
        _make_reachable(vocabulary, [token for token in self._required if token not in self._scores])
        return vocabulary

    def _is_banned(self, tokens: Strings) -> np.ndarray:
        config, sizes = self._config, np.diff(tokens.offsets)
        is_banned = np.zeros(len(sizes), bool)
        if config.banned_tokens:
            listed = pa.array(config.banned_tokens, pa.large_string()).cast(pa.large_binary())
            is_banned |= pc.is_in(tokens.to_arrow(), listed).to_numpy(zero_copy_only=False)
        if config.banned_pattern:
            is_banned |= tokens.search(config.banned_pattern)
        if config.partial_characters != "none":  # The bytes are then tokens, and cannot go.
            is_banned &= sizes > 1
        return is_banned


def _numbers_of(tokens: list[bytes], seeds: Counted) -> np.ndarray:
    """The number of each of these distinct tokens among the seeds, or -1."""
    numbers = np.full(len(tokens), -1)
    if tokens:  # Arrow hashes the second argument, so that is the small one.
        places = pc.index_in(seeds.strings.to_arrow(), Strings.from_list(tokens).to_arrow())
        numbers[places.drop_null().to_numpy()] = pc.indices_nonzero(places.is_valid()).to_numpy()
    return numbers


def _runs(config: TrainConfig, fixed: Fixed) -> list[str]:
    """Those of `whole_runs` that can be tokens.

    The tokens of a run that takes several tie in any order, and programs break that tie in different ways.
    """
    pretokenizer, specials = pretokenizer_of(config), specials_of(config).tokens
    lengths = range(1, fixed.longest_run + 1)
    runs = (sign * length for sign in dict.fromkeys(fixed.signs) for length in lengths)
    return [
        run
        for run in runs
        if len(run.encode()) <= MAX_LENGTH
        and pretokenizer.can_hold(run)
        and not any(special in run for special in specials)
    ]


def _extend(base: Contents, learned: Vocabulary) -> Vocabulary:
    """The base with its special tokens, and then what is new in `learned`."""
    old, specials = base.vocabulary, [token.encode() for token in base.last_specials]
    known = set(map(old.tokens.__getitem__, old.matched_ids().tolist()))
    new = [id_ for id_ in learned.matched_ids().tolist() if learned.tokens[id_] not in known]
    return replace(
        old,
        tokens=[*old.tokens, *specials, *map(learned.tokens.__getitem__, new)],
        scores=np.concatenate([old.scores, np.full(len(specials), old.scores.min()), learned.scores[new]]),
        special_ids=tuple(base.special_ids.values()),
    )


def _make_reachable(vocabulary: Vocabulary, tokens: list[bytes]) -> None:
    """Raise each token's score above that of its pieces, so that its own text encodes as that token."""
    scores = vocabulary.scores
    ids = {vocabulary.tokens[id_]: id_ for id_ in vocabulary.matched_ids().tolist()} if tokens else {}
    fallback = int(scores.min()) - FALLBACK_PENALTY
    best = {b"": 0}  # Of prefixes. All that could be in their paths is shorter than the token, and so final.

    def best_of(token: bytes, edges: list[int]) -> int:
        ways = [best[token[:i]] + int(scores[ids[token[i:]]]) for i in edges if token[i:] in ids]
        return max([*ways, best[token[: edges[-1]]] + fallback])

    for token in sorted(tokens, key=len):
        edges = [i for i, byte in enumerate(token) if not i or vocabulary.byte_level or byte & 0xC0 != 0x80]
        for count, end in enumerate(edges):
            if token[:end] not in best:
                best[token[:end]] = best_of(token[:end], edges[:count])
        # Of equal paths the longest last token wins, but other programs break ties otherwise.
        if (whole := best_of(token, edges)) > scores[ids[token]]:
            scores[ids[token]] = min(whole + 1, 0)
