"""What a team should read of a vocabulary before it trains a model on it."""

import json
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from thundertok.analysis.producible import unproducible
from thundertok.analysis.vocabulary import TokenKinds, unused_ids
from thundertok.baselines.loader import AnyTokenizer
from thundertok.corpus import Corpus, Tally
from thundertok.errors import ThunderTokError
from thundertok.tokenizer.sensitive import looks_like

FORMAT = 1


class Finding(NamedTuple):
    id: int
    token: bytes
    uses: int
    reason: str | None = None


@dataclass(frozen=True)
class Review:
    """Each list has first what is most worth reading."""

    size: int
    read: Tally
    tokens: int
    unused: list[Finding]
    unproducible: list[Finding]
    sensitive: list[Finding]

    def to_json(self) -> str:
        record = {
            "format": FORMAT,
            "size": self.size,
            "documents": self.read.documents,
            "bytes": self.read.bytes,
            "tokens": self.tokens,
            "skipped_records": self.read.skipped,
            "unused": list(map(_record, self.unused)),
            "unproducible": list(map(_record, self.unproducible)),
            "sensitive": list(map(_record, self.sensitive)),
        }
        return json.dumps(record, indent=2) + "\n"


def review(tokenizer: AnyTokenizer, corpus: Corpus) -> Review:
    vocabulary, tally = TokenKinds(tokenizer), Tally()
    uses = np.zeros(len(vocabulary), np.int64)
    for batch in corpus.documents(tally=tally):
        uses += np.bincount(tokenizer.encode_flat(batch["text"])[0], minlength=len(uses))
    if not tally.documents:
        raise ThunderTokError("--text: there is no text to measure. Pass a corpus that has some.")

    def finding(id: int, reason: str | None = None) -> Finding:
        return Finding(id, vocabulary.spellings[id], int(uses[id]), reason)

    learned = np.flatnonzero(vocabulary.is_learned).tolist()
    sensitive = [finding(id, kind) for id in learned if (kind := looks_like(vocabulary.spellings[id]))]
    return Review(
        size=len(vocabulary),
        read=tally,
        tokens=int(uses.sum()),
        unused=list(map(finding, unused_ids(vocabulary.is_ordinary, vocabulary.is_learned, uses))),
        unproducible=[finding(*pair) for pair in unproducible(tokenizer, vocabulary, uses).items()],
        # A URL is most often public, and so is whatever other text uses too.
        sensitive=sorted(sensitive, key=lambda found: (found.reason == "URL", found.uses > 0)),
    )


def _record(found: Finding) -> dict[str, Any]:
    text = found.token.decode(errors="replace")
    record = {"id": found.id, "text": text, "hex": found.token.hex(), "uses": found.uses}
    return record | ({"reason": found.reason} if found.reason else {})
