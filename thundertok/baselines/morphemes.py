"""The step of a BPE-Mecab tokenizer that `tokenizers` cannot do: cutting Korean text into morphemes."""

import re
import threading

from thundertok.errors import require

# The first pre-tokenizer of the stored file. `tokenizers` knows no such step and refuses the file, which
# is better than giving other ids without Mecab. `load_tokenizer` takes the step out and does it itself.
MECAB_STEP = {"type": "MecabKo"}

_PASSAGE = re.compile(r".{1,4096}(?:\Z|(?<=\S)(?= ))|.{1,4096}", re.DOTALL)
_LINE = re.compile(r"[^\n\0]+")  # Mecab reads C strings, which end at NUL.
_taggers = threading.local()  # A tagger can be neither pickled nor shared between threads.


def split_morphemes(text: str) -> list[str]:
    """Cut `text` after each morpheme. Whitespace, which Mecab drops, stays with the morpheme after it.

    >>> split_morphemes("공을 세게  쥔다.")
    ['공', '을', ' 세', '게', '  쥔다', '.']
    """
    if not hasattr(_taggers, "tagger"):
        _taggers.tagger = require("mecab_ko", "mecab", "BPE-Mecab").Tagger("-Owakati")
    parts = []
    start = 0
    for line in _LINE.findall(text):
        for passage in passages(line):
            for morpheme in _taggers.tagger.parse(passage).split():
                end = text.index(morpheme, start) + len(morpheme)
                parts.append(text[start:end])
                start = end
    return [*parts, text[start:]] if start < len(text) else parts


def passages(text: str) -> list[str]:
    """Cut `text` into parts of bounded length, between words unless one word fills a part.

    The BPE trainer and Mecab take quadratic time on a very long word.
    """
    return _PASSAGE.findall(text)
