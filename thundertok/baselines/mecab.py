"""BPE-Mecab: byte-level BPE within the morphemes that Mecab finds in Korean text."""

import re
import threading

from thundertok.baselines.bpe import learn_model
from thundertok.baselines.recipe import BaselineRecipe
from thundertok.baselines.words import (
    BYTE_LEVEL,
    Spec,
    Texts,
    make_spec,
    passages,
    split_words,
    training_passages,
)
from thundertok.errors import require

# The first pre-tokenizer of the stored file. `tokenizers` knows no such step and refuses the file, which
# is better than giving other ids without Mecab. `load_tokenizer` takes the step out and does it itself.
MECAB_STEP = {"type": "MecabKo"}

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


def learn_bpe_mecab(texts: Texts, size: int, recipe: BaselineRecipe) -> Spec:
    require("mecab_ko", "mecab", "BPE-Mecab")
    # One string a passage is much quicker to hand over than one a morpheme. NUL keeps its byte token.
    marked = ("\0".join(split_morphemes(passage)) for passage in training_passages(texts))
    split_marks = {"type": "Split", "pattern": {"String": "\0"}, "behavior": "Removed", "invert": False}
    model = learn_model(marked, [split_marks], size, recipe.digits)
    return make_spec(model, [MECAB_STEP, split_words(recipe.digits), BYTE_LEVEL], BYTE_LEVEL)
