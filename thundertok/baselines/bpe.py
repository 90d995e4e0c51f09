"""Byte-level BPE within words, learned by the trainer of `tokenizers`."""

import json
from collections.abc import Iterable
from typing import Any

from thundertok.baselines.recipe import BaselineRecipe
from thundertok.baselines.words import BYTE_LEVEL, Spec, Texts, make_spec, split_words, training_passages
from thundertok.errors import require
from thundertok.tokenizer.pretokenizer import Digits, digit_groups


def learn_bpe(texts: Texts, size: int, recipe: BaselineRecipe) -> Spec:
    model = learn_model(training_passages(texts), [], size, recipe.digits)
    return make_spec(model, [split_words(recipe.digits), BYTE_LEVEL], BYTE_LEVEL)


def learn_model(
    passages: Iterable[str], splits: list[dict[str, Any]], size: int, digits: Digits
) -> dict[str, Any]:
    """A BPE model of at most `size` tokens, none of which crosses a word's end or a cut that `splits` make.

    Under a rule for digits no merge of them is learned. Every group is added, from either of its halves.
    """
    groups = [group for group in digit_groups(digits) if len(group) > 1]
    words = split_words("single" if groups else digits)
    model = _train(passages, [*splits, words], max(size - len(groups), 256))
    for group in groups:
        model["vocab"][group] = len(model["vocab"])
        model["merges"] += [[group[:cut], group[cut:]] for cut in range(1, len(group))]
    return model


def _train(passages: Iterable[str], splits: list[dict[str, Any]], size: int) -> dict[str, Any]:
    tokenizers = require("tokenizers", "compare", "Training a baseline")
    blank = make_spec({"type": "BPE", "vocab": {}, "merges": []}, [*splits, BYTE_LEVEL], BYTE_LEVEL)
    tokenizer = tokenizers.Tokenizer.from_str(json.dumps(blank))
    trainer = tokenizers.trainers.BpeTrainer(
        vocab_size=size, initial_alphabet=tokenizers.pre_tokenizers.ByteLevel.alphabet(), show_progress=False
    )
    tokenizer.train_from_iterator(passages, trainer)
    return json.loads(tokenizer.to_str())["model"]
