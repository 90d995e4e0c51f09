"""Comparing tokenizers: from their names and some corpora to a `Comparison`."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from thundertok.analysis.measuring import Measurement
from thundertok.analysis.results import Comparison, TokenDetail, VocabularyFacts
from thundertok.analysis.vocabulary import TokenKinds
from thundertok.baselines.loader import AnyTokenizer, load_tokenizer
from thundertok.corpus import ReadOptions, open_corpus
from thundertok.errors import ThunderTokError
from thundertok.storage import redact

Location = str | os.PathLike[str]


def compare(
    tokenizers: Sequence[Location] | Mapping[str, Location],
    corpora: Sequence[Location] | Mapping[str, Any],
    *,
    reference: Location | None = None,
    by: str = "source",
    seed: int = 0,
    options: ReadOptions | None = None,
) -> Comparison:
    """Measure each tokenizer on each corpus, in all and for each value of the column `by`.

    A mapping gives the names to show, and its corpora may be anything that `thundertok.train` takes.
    `reference` is the name or location of one of the tokenizers, by default the first.
    """
    if seed < 0:
        raise ThunderTokError(f"--seed {seed}: a seed is not negative. Pass 0 or more.")
    if by == "text":
        raise ThunderTokError("--by text: that is the text itself. Pass another column, such as source.")
    locations, sources = _named(tokenizers, "tokenizer"), _named(corpora, "corpus")
    reference = _find_reference(locations, reference)
    with ExitStack() as stack:
        # Everything is opened before anything is measured, so that a wrong name fails at once.
        opened = {
            name: stack.enter_context(
                open_corpus(source, options or ReadOptions(), columns=[by] if by else [])
            )
            for name, source in sources.items()
        }
        loaded = {name: load_tokenizer(location) for name, location in locations.items()}
        vocabularies = {name: TokenKinds(tokenizer) for name, tokenizer in loaded.items()}
        for tokenizer in loaded.values():  # Compiling and building tables is no part of the speed.
            tokenizer.warm_up()

        results = []
        uses = {name: np.zeros(len(vocabulary), np.int64) for name, vocabulary in vocabularies.items()}
        for name, corpus in opened.items():
            measurement = Measurement(name, loaded, vocabularies, seed)
            measurement.read(corpus, by)
            results.append(measurement.result(reference))
            uses = {name: counts + measurement.uses(name) for name, counts in uses.items()}

    families = _families(loaded)
    facts = [
        VocabularyFacts(
            name=name,
            family=families[name],
            size=len(vocabulary),
            multi_word=vocabulary.share(vocabulary.is_multi_word),
            incomplete=vocabulary.share(vocabulary.is_incomplete),
            overlap={other: vocabulary.overlap(vocabularies[other]) for other in vocabularies},
        )
        for name, vocabulary in vocabularies.items()
    ]
    details = {
        name: TokenDetail(v.spellings, v.is_ordinary, uses[name], v.is_learned)
        for name, v in vocabularies.items()
    }
    return Comparison(
        reference=reference, grouped_by=by, seed=seed, tokenizers=facts, corpora=results, details=details
    )


def _named(items: Sequence[Location] | Mapping[str, Any], kind: str) -> dict[str, Any]:
    """Name each location by as little of its end as tells them all apart."""
    if isinstance(items, str | os.PathLike):
        items = [items]
    if not items:
        raise ThunderTokError(f"there is no {kind} to compare. Pass at least one.")
    if isinstance(items, Mapping):
        return dict(items)
    paths = [redact(os.fspath(item)).removesuffix("/tokenizer.json").rstrip("/").split("/") for item in items]
    named = {}
    for index, (path, item) in enumerate(zip(paths, items, strict=True)):
        others = paths[:index] + paths[index + 1 :]
        if path in others:
            raise ThunderTokError(f"{redact(item)}: this {kind} is given twice. Pass it once.")
        depth = 1
        while any(other[-depth:] == path[-depth:] for other in others):
            depth += 1
        named["/".join(path[-depth:])] = item
    return named


def _find_reference(locations: Mapping[str, Location], reference: Location | None) -> str:
    if reference is None:
        return next(iter(locations))
    wanted = os.fspath(reference)
    if wanted in locations:
        return wanted
    for name, location in locations.items():
        if os.path.normpath(location) == os.path.normpath(wanted):
            return name
    raise ThunderTokError(
        f"--reference {redact(wanted)}: not among the tokenizers. Pass one of {', '.join(locations)}."
    )


def _families(tokenizers: Mapping[str, AnyTokenizer]) -> dict[str, str]:
    """A family's records have the same algorithm, corpus and config but for the size."""
    members: dict[str, list[str]] = {}
    for name, tokenizer in tokenizers.items():
        record, key = tokenizer.record, name
        if isinstance(record.get("config"), dict):
            recipe = [record.get("algorithm"), record.get("corpus"), record["config"] | {"vocab_size": None}]
            key = json.dumps(recipe, sort_keys=True)
        members.setdefault(key, []).append(name)
    families: dict[str, str] = {}
    for names in members.values():
        by_size = sorted(names, key=lambda name: tokenizers[name].vocab_size)
        families |= dict.fromkeys(names, by_size[0] if len(names) == 1 else f"{by_size[0]} to {by_size[-1]}")
    return families
