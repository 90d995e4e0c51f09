"""Copies of a document, and weights, are no evidence that a string is common."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import twins
from tests.prose import HANGUL, LATIN, prose, save_texts
from tests.tools import as_pairs, output_of, paper, shards_of
from thundertok import TrainConfig, train
from thundertok.training.chunks import merge
from thundertok.training.cutting import Cutter, most_pages
from thundertok.training.origins import merge_chunks
from thundertok.training.stages.seeding import seed_vocabulary

TEXTS, KOREAN = prose(LATIN, 130), prose(HANGUL, 80)
recipes = pytest.mark.parametrize("recipe", ["general", "paper", "compact"])
texts = st.lists(st.sampled_from(["a", "b", "1", "\n", "a\n"]), max_size=5).map("".join)
documents = st.tuples(texts, st.integers(0, 3), st.sampled_from("xy"))


@given(st.lists(st.lists(documents, min_size=1, max_size=20), min_size=1, max_size=4))
def test_a_shard_counts_each_distinct_document_once_whatever_its_batches_and_groups(batches):
    config, parts = paper(balance=True), []
    for batch in batches:
        texts, repeats, groups = zip(*batch, strict=True)
        parts.append(
            Cutter(config).count(pa.array(texts, pa.large_string()), np.array(repeats), pa.array(groups))
        )
    shard, flat = merge_chunks(parts, most_pages(config)), [row[:2] for batch in batches for row in batch]
    assert sorted(as_pairs(shard.as_seen({}))) == sorted(twins.seen_counts(flat, most_pages(config)).items())
    assert dict(as_pairs(merge([shard.counted]))) == twins.seen_counts(flat, 0)
    assert as_pairs(merge_chunks([shard], most_pages(config)).as_seen({})) == as_pairs(shard.as_seen({}))


@pytest.mark.parametrize("least", [2, 3, 12])
def test_copies_bring_no_string_to_min_count(least):
    config = paper(vocab_size=258, min_count=least)
    texts = [f"rare\n{'x' * number}" for number in range(least - 1)] * 20
    with shards_of(texts, config, workers=2) as shards:
        assert b"rare" not in dict(as_pairs(seed_vocabulary(shards, config)))
    with shards_of([*texts, "rare"], config, workers=2) as shards:
        assert dict(as_pairs(seed_vocabulary(shards, config)))[b"rare"] == least


@recipes
def test_a_corpus_given_twice_is_as_good_as_once(recipe):
    once, twice = (train(iter(TEXTS[:100] * copies), recipe, vocab_size=2000) for copies in (1, 2))
    assert twice.count("".join(TEXTS[100:])) == pytest.approx(once.count("".join(TEXTS[100:])), rel=0.01)


@recipes
def test_a_weight_helps_its_source(recipe, tmp_path):
    files = save_texts(tmp_path / "a.jsonl", TEXTS), save_texts(tmp_path / "b.jsonl", KOREAN[:60])
    config = TrainConfig.load(recipe, vocab_size=2000, balance=False)
    plain, weighted = (train({files[0]: 1, files[1]: weight}, config) for weight in (1, 2.5))
    assert weighted.count("".join(KOREAN[60:])) < plain.count("".join(KOREAN[60:]))


@recipes
def test_weighting_the_only_source_changes_nothing(recipe, tmp_path):
    file = save_texts(tmp_path / "a.jsonl", TEXTS)
    for weight in (1, 2.5):
        train({file: weight}, recipe, vocab_size=1000, output=tmp_path / str(weight))
    assert output_of(tmp_path / "1") == output_of(tmp_path / "2.5")
