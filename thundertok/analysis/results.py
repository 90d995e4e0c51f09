"""What a comparison holds. The JSON output is these fields under these names; shares are fractions."""

import json
from dataclasses import asdict, dataclass, field

import numpy as np

FORMAT = 1

Interval = tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class VocabularyFacts:
    """What is true of a tokenizer whatever the text. Shares are of its tokens that are not special."""

    name: str
    family: str  # Shared by tokenizers that were trained alike and differ in size.
    size: int
    multi_word: float
    incomplete: float  # Longer than a byte and not valid UTF-8.
    overlap: dict[str, float]  # The share that each tokenizer has too.


@dataclass(frozen=True, kw_only=True)
class Measures:
    """One tokenizer on one group of documents. None stands for a measure that does not apply."""

    tokens: int
    fertility: float | None
    fertility_interval: Interval | None
    bytes_per_token: float | None
    change: float | None  # In tokens, against the reference: -0.25 is a quarter fewer.
    change_interval: Interval | None
    multi_word: float | None  # This and the next two are shares of the tokens in the text.
    incomplete: float | None
    byte_fallback: float | None
    unused: float  # A share of the vocabulary.
    renyi_efficiency: float | None
    altered_documents: int  # Those that do not decode to what was encoded.
    line_ends_inside: float | None = None  # The share of the text's line ends that fall inside a token.
    word_ends_inside: float | None = None


@dataclass(frozen=True, kw_only=True)
class Group:
    name: str
    documents: int
    bytes: int
    words: int
    spaced: bool  # False for a script that puts no spaces between words, which has no fertility.
    measures: dict[str, Measures]


@dataclass(frozen=True, kw_only=True)
class Example:
    group: str
    text: str
    ids: dict[str, list[int]]


@dataclass(frozen=True, kw_only=True)
class CorpusResult:
    total: Group  # Named after the corpus.
    skipped_records: int
    groups: list[Group]  # Empty unless the documents fall into two or more.
    megabytes_per_second: dict[str, float]
    bigram_bits_per_byte: dict[str, float | None] = field(default_factory=dict)
    multi_word_by_rank: dict[str, list[tuple[int, float]]]
    examples: list[Example]


@dataclass(frozen=True)
class TokenDetail:
    """Every token of one tokenizer, by id, for the report."""

    spellings: list[bytes]
    is_ordinary: np.ndarray
    uses: np.ndarray  # In all the corpora together.
    is_learned: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Comparison:
    reference: str
    grouped_by: str
    seed: int
    tokenizers: list[VocabularyFacts]
    corpora: list[CorpusResult]
    details: dict[str, TokenDetail] = field(repr=False, compare=False)

    def to_json(self) -> str:
        """Everything but the token-by-token `details`."""
        record = {
            "format": FORMAT,
            "reference": self.reference,
            "grouped_by": self.grouped_by,
            "seed": self.seed,
            "tokenizers": [asdict(facts) for facts in self.tokenizers],
            "corpora": [asdict(corpus) for corpus in self.corpora],
        }
        return json.dumps(record, indent=2, allow_nan=False) + "\n"
