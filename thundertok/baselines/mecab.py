"""BPE-Mecab: byte-level BPE within the morphemes that Mecab finds in Korean text."""

from thundertok.baselines.bpe import learn_model
from thundertok.baselines.morphemes import MECAB_STEP, split_morphemes
from thundertok.baselines.recipe import BaselineRecipe
from thundertok.baselines.words import BYTE_LEVEL, Spec, Texts, make_spec, split_words, training_passages
from thundertok.errors import require


def learn_bpe_mecab(texts: Texts, size: int, recipe: BaselineRecipe) -> Spec:
    require("mecab_ko", "mecab", "BPE-Mecab")
    # One string a passage is much quicker to hand over than one a morpheme. NUL keeps its byte token.
    marked = ("\0".join(split_morphemes(passage)) for passage in training_passages(texts))
    split_marks = {"type": "Split", "pattern": {"String": "\0"}, "behavior": "Removed", "invert": False}
    model = learn_model(marked, [split_marks], size, recipe.digits)
    return make_spec(model, [MECAB_STEP, split_words(recipe.digits), BYTE_LEVEL], BYTE_LEVEL)
