"""Byte-level BPE within words, learned by the trainer of `tokenizers`."""

import json
from collections.abc import Iterable
from typing import Any

from thundertok.baselines.words import BYTE_LEVEL, SPLIT_WORDS, Spec, Texts, make_spec, training_passages
from thundertok.errors import require


def learn_bpe(texts: Texts, size: int) -> Spec:
    model = learn_model(training_passages(texts), [SPLIT_WORDS], size)
    return make_spec(model, [SPLIT_WORDS, BYTE_LEVEL], BYTE_LEVEL)


def learn_model(passages: Iterable[str], splits: list[dict[str, Any]], size: int) -> dict[str, Any]:
    """A BPE model of at most `size` tokens, none of which crosses a cut that `splits` make."""
    tokenizers = require("tokenizers", "compare", "Training a baseline")
    blank = make_spec({"type": "BPE", "vocab": {}, "merges": []}, [*splits, BYTE_LEVEL], BYTE_LEVEL)
    tokenizer = tokenizers.Tokenizer.from_str(json.dumps(blank))
    trainer = tokenizers.trainers.BpeTrainer(
        vocab_size=size, initial_alphabet=tokenizers.pre_tokenizers.ByteLevel.alphabet(), show_progress=False
    )
    tokenizer.train_from_iterator(passages, trainer)
    return json.loads(tokenizer.to_str())["model"]
