"""A published BPE: which merges leave its ids whole, and its tokenizer.json with some of them.

New merges rank below all the old ones, so they act on the old ids. To reach across words they need the cut
between two words to go. That changes no old id if no old token holds the two bytes around the cut.
"""

import json
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from thundertok.appending.families import extendable_family
from thundertok.appending.pattern import Seam, loosened
from thundertok.baselines.loader import AnyTokenizer
from thundertok.baselines.words import BYTE_LEVEL, Spec
from thundertok.errors import require
from thundertok.tokenizer.pretokenizer import split_step
from thundertok.tokenizer.spelling import to_byte_level
from thundertok.training.sentences import ends_a_prompt

Merge = tuple[int, int]


class PublishedBpe:
    def __init__(self, spec: Spec, tokenizer: AnyTokenizer, place: str) -> None:
        self.family, self.tokenizer, self._spec = extendable_family(spec, place), tokenizer, spec
        self.added: dict[str, int] = {token["content"]: token["id"] for token in spec.get("added_tokens", [])}
        bare: Spec = spec | {
            "added_tokens": [],
            "model": spec["model"] | {"ignore_merges": False, "dropout": None},
        }
        self._library = require("tokenizers", "compare", "thundertok extend").Tokenizer.from_str(
            json.dumps(bare)
        )
        added_ids = set(self.added.values())
        self._learned = {id_: token for id_, token in enumerate(tokenizer.spellings) if id_ not in added_ids}
        text = np.frombuffer(b"".join(self._learned.values()), np.uint8)
        is_inner = np.ones(len(text), bool)
        is_inner[np.cumsum(list(map(len, self._learned.values()))) - 1] = False
        self._held = np.zeros((256, 256), bool)
        self._held[text[is_inner], text[1:][is_inner[:-1]]] = True
        self._may_join = lru_cache(None)(self._is_free)

    def can_merge(self, left: bytes, right: bytes, parts: list[int]) -> bool:
        """Whether the encoder can reach the token, and `parts` are the old ids of its bytes."""
        if to_byte_level(left + right) in self.added or self._merged(left + right) != parts:
            return False
        if right[0] & 0xC0 == 0x80:  # Inside a character.
            return True
        # The rules go by two characters, so the token must have both of them whole.
        if not (seam := _seam(left, right)) or ends_a_prompt(*seam):
            return False
        return self._may_join(seam) or not self._cuts_between(left, right)

    def with_merges(self, merges: Sequence[Merge]) -> Spec:
        """The new tokens take the ids after all the old ones."""
        model, spellings = self._spec["model"], list(self.tokenizer.spellings)
        # An added token that is not in the vocabulary would be numbered after it.
        vocabulary = model["vocab"] | self.added
        pairs: list[Any] = []
        seams = set()
        for left, right in ((spellings[one], spellings[other]) for one, other in merges):
            vocabulary[to_byte_level(left + right)] = len(spellings)
            spellings.append(left + right)
            pairs.append([to_byte_level(left), to_byte_level(right)])
            if (seam := _seam(left, right)) and self._cuts_between(left, right):
                seams.add(seam)
        if model["merges"] and isinstance(model["merges"][0], str):
            pairs = list(map(" ".join, pairs))
        pattern = loosened(self.family.pattern, seams, self._may_join, self._looked_up)
        steps = [*self.family.first_steps, split_step(pattern), BYTE_LEVEL]
        return self._spec | {
            "pre_tokenizer": {"type": "Sequence", "pretokenizers": steps},
            "model": model | {"type": "BPE", "vocab": vocabulary, "merges": [*model["merges"], *pairs]},
        }

    @cached_property
    def _looked_up(self) -> list[str]:
        """With `ignore_merges`, a word that is a token is taken whole. So one that no merges reach must stay
        a word, and the spelling of an added token must not become one."""
        if not self._spec["model"].get("ignore_merges"):
            return []
        unreached = (token for id_, token in self._learned.items() if token and self._merged(token) != [id_])
        words = (token.decode(errors="surrogateescape") for token in unreached)
        return [*(word for word in words if not any(map(_is_a_byte, word))), *self.added]

    def _is_free(self, seam: Seam) -> bool:
        return not (self._held[seam[0].encode()[-1], seam[1].encode()[0]] or ends_a_prompt(*seam))

    def _merged(self, token: bytes) -> list[int]:
        return [each.id for each in self._library.model.tokenize(to_byte_level(token))]

    def _cuts_between(self, left: bytes, right: bytes) -> bool:
        before, after = left.decode(errors="ignore"), right.decode(errors="ignore")
        words = self._library.pre_tokenizer.pre_tokenize_str(before + after)
        return any(start == len(before) for _, (start, _) in words)


def _seam(left: bytes, right: bytes) -> Seam | None:
    seam = left.decode(errors="surrogateescape")[-1], right.decode(errors="surrogateescape")[0]
    return None if any(map(_is_a_byte, seam)) else seam


def _is_a_byte(character: str) -> bool:
    return "\udc80" <= character <= "\udcff"
