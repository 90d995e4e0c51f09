"""What happens to a text before the search: it may be normalised, and it is cut into chunks.

No token crosses the end of a chunk. `Pretokenizer.steps` defines the cuts, as tokenizer.json holds them.
`scanner.py` finds the same ones without a regex engine.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise, product
from typing import Any, Literal, get_args

import numpy as np

from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer import scanner
from thundertok.tokenizer.normalizer import to_nfc

Cuts = Literal["paper", "lines"]
Digits = Literal["learned", "left", "right", "single"]
Normalization = Literal["none", "nfc"]

# Only 0 to 9 form groups under a rule. Other numerals are too many for every group to be a token.
DIGIT_PATTERNS: dict[Digits, str] = {
    "learned": r"\p{N}{1,3}",
    "left": r"[0-9]{1,3}|\p{N}",
    "right": r"(?<![0-9])[0-9]{1,2}(?=(?:[0-9]{3})+(?![0-9]))|[0-9]{1,3}|\p{N}",
    "single": r"\p{N}",
}
# A run of symbols, and spaces that do not lead a word. \p{M} keeps the vowel signs of Hindi and Thai with
# their letters.
_SYMBOLS_AND_SPACES = r" ?[^\s\p{L}\p{M}\p{N}]{2,}[\r\n/]*| +(?!\S)"


def split_step(pattern: str) -> dict[str, Any]:
    return {"type": "Split", "pattern": {"Regex": pattern}, "behavior": "Isolated", "invert": False}


def digit_groups(digits: Digits) -> dict[str, float]:
    """The numbers that are tokens under a rule, whatever the corpus, each with its log-probability.

    That depends on the length alone. Groups of three and one beat two groups of two, so a search with no
    pre-tokenizer finds as many groups of three as the rule does, and only their order is a tie.
    """
    by_length = [-7.0, -10.0, -12.0][: {"learned": 0, "single": 1}.get(digits, 3)]
    return {
        f"{number:0{length}}": score
        for length, score in enumerate(by_length, 1)
        for number in range(10**length)
    }


@dataclass(frozen=True)
class Pretokenizer:
    """
    >>> Pretokenizer().split("It rose 1234 times... twice\\nin a row")
    ['It rose ', '123', '4', ' times', '...', ' twice\\n', 'in a row']
    >>> Pretokenizer("lines", "right").split("It rose 1234 times... twice\\nin a row")
    ['It rose ', '1', '234', ' times... twice\\n', 'in a row']
    """

    cuts: Cuts = "paper"
    digits: Digits = "learned"
    normalization: Normalization = "none"

    @classmethod
    def every(cls) -> list["Pretokenizer"]:
        return [cls(*choice) for choice in product(*map(get_args, (Cuts, Digits, Normalization)))]

    @property
    def steps(self) -> list[dict[str, Any]]:
        """JavaScript knows no behaviour but Isolated, and is slow on a pattern that can fail late."""
        digits = DIGIT_PATTERNS[self.digits]
        if self.cuts == "lines":
            return [split_step(digits), split_step(r"[^\n]+\n?|\n")]
        return [split_step(f"{digits}|{_SYMBOLS_AND_SPACES}"), split_step(r"[^\n]+\n*|\n+")]

    @property
    def normalizer(self) -> dict[str, str] | None:
        return {"type": "NFC"} if self.normalization == "nfc" else None

    @property
    def classes(self) -> np.ndarray:
        """The table that makes the scanner cut this way."""
        return _classes(self.cuts, self.digits)

    def normalize(self, data: bytes) -> bytes:
        if self.normalization == "none" or data.isascii():
            return data
        return to_nfc(data.decode()).encode()

    def normalize_text(self, text: str) -> str:
        return to_nfc(text) if self.normalization == "nfc" else text

    def normalize_all(self, texts: Strings) -> Strings:
        if self.normalization == "none":
            return texts
        return Strings.from_list(
            [
                self.normalize(texts.data[start:end].tobytes())
                for start, end in pairwise(texts.offsets.tolist())
            ]
        )

    def chunks_of(self, texts: Strings) -> tuple[Strings, np.ndarray]:
        """The chunks of normalised `texts`, over the same bytes, and the index of each text's first chunk."""
        cuts, first_chunk = scanner.cut_texts(texts, self.classes)
        return Strings.of(texts.data, cuts), first_chunk

    def chunk_offsets(self, data: bytes) -> np.ndarray:
        """Where the chunks of one normalised text start, and where the last one ends."""
        return self.chunks_of(Strings.from_list([data]))[0].offsets

    def split(self, text: str) -> list[str]:
        data = self.normalize(text.encode())
        return [data[start:end].decode() for start, end in pairwise(self.chunk_offsets(data).tolist())]

    def can_hold(self, token: str) -> bool:
        """Whether `token` can lie within one chunk. A letter beside it never adds a cut inside it."""
        if not token or self.normalize(data := token.encode()) != data:
            return False
        between_letters = self.chunk_offsets(b"a" + data + b"a")
        is_inside = (between_letters > 1) & (between_letters <= len(data))
        return len(self.chunk_offsets(data)) == 2 or not is_inside.any()

    def last_restart(self, data: bytes, offsets: np.ndarray, limit: int) -> int:
        """The index of the last offset up to `limit` from which a fresh scan gives the same chunks."""
        if self.digits == "right":  # One more digit would move every cut in a number at the end.
            limit = min(limit, len(data.rstrip(b"0123456789")))
        index = max(int(np.searchsorted(offsets, limit, "right")) - 1, 0)
        # After a newline these two may be the tail of a run of symbols, which a fresh scan cannot know.
        while (
            self.cuts == "paper"
            and index > 0
            and data[offsets[index] - 1 : offsets[index] + 1] in (b"\n\r", b"\n/")
        ):
            index -= 1
        return index


@cache
def _classes(cuts: Cuts, digits: Digits) -> np.ndarray:
    usual = scanner.character_classes()
    classes = usual.copy()
    if cuts == "lines":
        classes[usual != scanner.DIGIT] = scanner.LETTER
        classes[ord("\n")] = scanner.LINE_END
    if digits != "learned":
        classes[usual == scanner.DIGIT] = scanner.LONE_DIGIT
    if digits in ("left", "right"):
        classes[ord("0") : ord("9") + 1] = scanner.DIGIT if digits == "left" else scanner.DIGIT_FROM_RIGHT
    return frozen(classes)
