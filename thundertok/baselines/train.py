"""Training a baseline into a folder that is laid out like Thunder-Tok's own."""

import os
from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import Any

import pyarrow as pa

from thundertok.baselines.bpe import learn_bpe
from thundertok.baselines.mecab import learn_bpe_mecab
from thundertok.baselines.recipe import BaselineRecipe
from thundertok.baselines.superbpe import learn_superbpe
from thundertok.baselines.unigram import learn_unigram
from thundertok.baselines.words import Spec, Texts
from thundertok.corpus import ReadOptions, Sample, Tally, open_corpus
from thundertok.errors import ThunderTokError, require
from thundertok.outputs import Inputs, check_tokenizer_folders
from thundertok.storage import Folder
from thundertok.storage.records import dump
from thundertok.tokenizer.cards import tokenizer_card
from thundertok.tokenizer.files import CONFIG, RECORD, TOKENIZER, TRANSFORMERS_CONFIG
from thundertok.tokenizer.pretokenizer import digit_groups
from thundertok.utils.process import in_background

END_OF_TEXT = "<|endoftext|>"
MIN_SIZE = 259  # The bytes, the special token, and Unigram's unknown token and one piece.
MAX_SIZE = 1 << 24

_LEARNERS: dict[str, Callable[[Texts, int, BaselineRecipe], Spec]] = {
    "bpe": learn_bpe,
    "unigram": learn_unigram,
    "superbpe": learn_superbpe,
    "bpe-mecab": learn_bpe_mecab,
}
KINDS = tuple(_LEARNERS)


def train_baseline(
    kind: str,
    corpus: Any,
    output: str | os.PathLike[str],
    vocab_size: int,
    *,
    options: ReadOptions | None = None,
    sample: Sample | None = None,
    sample_percent: float | None = None,
    **choices: Any,
) -> Tally:
    """Train "bpe", "unigram", "superbpe" or "bpe-mecab" with exactly `vocab_size` ids into `output`.

    `corpus` is whatever `thundertok.train` takes. `choices` are `digits`, and for SuperBPE `cuts` and
    `switch_percent`. Returns the count of what was read and skipped.
    """
    if kind not in _LEARNERS:
        raise ThunderTokError(f"there is no baseline called {kind!r}. Choose from {', '.join(_LEARNERS)}.")
    recipe = BaselineRecipe(**choices)
    recipe.check_for(kind)
    least = MIN_SIZE + len(digit_groups(recipe.digits))
    if not isinstance(vocab_size, int) or not least <= vocab_size <= MAX_SIZE:
        groups = ", the groups of digits" * (least > MIN_SIZE)
        raise ThunderTokError(
            f"--vocab-size {vocab_size!r}: the size includes the 256 bytes{groups} and the special token. "
            f"Pass a whole number from {least} to {MAX_SIZE:,}."
        )
    require("tokenizers", "compare", "Training a baseline")
    folder, options, sample = Folder(output), options or ReadOptions(), sample or Sample()
    check_tokenizer_folders("baseline", [folder], Inputs([corpus], whole_files=options.whole_files))
    with open_corpus(corpus, options, percent=sample_percent, seed=sample.seed) as opened:
        tally = Tally()

        def texts() -> Iterator[pa.LargeStringArray]:
            nonlocal tally
            tally = Tally()  # Each pass reads the same records.
            return opened.texts(sample, tally)

        # The native trainers ignore Ctrl-C for minutes. Only a thread that waits for them can hear it.
        spec = in_background(lambda: _learn(kind, texts, vocab_size, least, recipe)).result()
        config = {
            "vocab_size": vocab_size,
            "sample": asdict(sample) | ({"percent": sample_percent} if sample_percent else {}),
            **recipe.model_dump(exclude_defaults=True),
        }
        record = {"format": 1, "algorithm": kind, "config": config, "corpus": opened.describe(tally, folder)}
    _publish(folder, spec, record)
    return tally


def _learn(kind: str, texts: Texts, vocab_size: int, least: int, recipe: BaselineRecipe) -> Spec:
    def attempt(size: int) -> tuple[Spec, int]:
        spec = _LEARNERS[kind](texts, size - 1, recipe)
        return spec, len(spec["model"]["vocab"]) + 1

    spec, reached = attempt(vocab_size)
    if reached == vocab_size:
        return spec
    # What these two can learn depends on the size they aim for, so the advice has to be tried.
    while kind in ("unigram", "superbpe") and reached >= least and (again := attempt(reached)[1]) < reached:
        reached = again
    advice = f"Add text, or ask for {reached:,}." if reached >= least else "Add text."
    raise ThunderTokError(
        f"this corpus gives {kind} {reached:,} ids, fewer than --vocab-size {vocab_size}. {advice}"
    )


def _publish(folder: Folder, spec: Spec, record: dict[str, Any]) -> None:
    flags = dict.fromkeys(["single_word", "lstrip", "rstrip", "normalized"], False)
    spec["added_tokens"] = [
        {"id": len(spec["model"]["vocab"]), "content": END_OF_TEXT, **flags, "special": True}
    ]
    config = TRANSFORMERS_CONFIG | {"eos_token": END_OF_TEXT}
    card = tokenizer_card(folder, record, len(spec["model"]["vocab"]) + 1, config, spec["added_tokens"])
    folder.publish({RECORD: dump(record), **card, CONFIG: dump(config), TOKENIZER: dump(spec, None)})
