import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from tests import twins
from tests.tools import KOREAN, as_pairs, one_round, paper, shards_of
from thundertok import demo
from thundertok.training.rounds.pruning import Candidates
from thundertok.training.stages.seeding import seed_vocabulary

PARAGRAPHS = list(demo.paragraphs())[:60]
REPEATS = Counter([*PARAGRAPHS, *PARAGRAPHS[:9] * 4, *KOREAN * 3, KOREAN[0]])  # They make S(x) matter.
TEXTS = [f"{text}\n" * repeats for text, repeats in REPEATS.items()]


@pytest.mark.parametrize("score", ["entropy", "likelihood"])
@pytest.mark.parametrize(("kept", "workers", "characters"), [(1.0, 1, 16), (0.6, 3, 16), (0.6, 2, 30)])
def test_scores_equal_the_papers_equations(score, kept, workers, characters):
    config = paper(vocab_size=300, seeds=2500, score=score, max_token_characters=characters)
    with shards_of(TEXTS, config, workers) as shards:
        seeds = seed_vocabulary(shards, config)
        rng = random.Random(0)
        alive = np.array([rng.random() < kept for _ in seeds.counts])
        log_probabilities = replace(Candidates.of(seeds, config), alive=alive).log_probabilities()
        result = one_round(shards, config, seeds, log_probabilities)

    tokens = {token.decode(): seed for seed, (token, _) in enumerate(as_pairs(seeds)) if alive[seed]}
    chunks = {chunk.decode(): count for chunk, count in twins.count_chunks(TEXTS).items()}
    model = {token: int(log_probabilities[seed]) for token, seed in tokens.items()}
    counts, scores = twins.paper_scores(chunks, model, with_entropy=score == "entropy")

    assert len(scores) > 300
    assert {token: result["count"][seed] for token, seed in tokens.items()} == {
        token: counts[token] for token in tokens
    }
    # S(x) is summed in steps of 2**-16.
    assert {token: result["score"][tokens[token]] for token in scores} == pytest.approx(
        scores, rel=1e-5, abs=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(("workers", "token_cost", "characters"), [(2, 30, 24), (2, 0, 16), (1, 64, 127)])
def test_savings_equal_a_search_without_each_use(workers, token_cost, characters):
    texts = [paragraph[:70] for paragraph in PARAGRAPHS] + KOREAN * 2 + [p[70:110] for p in PARAGRAPHS]
    config = paper(vocab_size=300, score="savings", token_cost=token_cost, max_token_characters=characters)
    with shards_of(texts, config, workers, shards=workers) as shards:
        seeds = seed_vocabulary(shards, config)
        log_probabilities = Candidates.of(seeds, config).log_probabilities()
        scores = one_round(shards, config, seeds, log_probabilities)["score"]

    tokens = [token.decode() for token, _ in as_pairs(seeds)]
    chunks = {chunk.decode(): count for chunk, count in twins.count_chunks(texts).items()}
    expected = twins.savings(chunks, dict(zip(tokens, log_probabilities.tolist(), strict=True)))
    assert len(expected) > 200
    assert scores.tolist() == [expected[token] for token in tokens]


@pytest.mark.parametrize("token_cost", [0, 64])
def test_savings_in_one_long_chunk_equal_those_in_its_parts(token_cost):
    """No seed has the sign between the parts. A long chunk's windows are not kept, but computed again."""
    parts = [" ".join(filter(str.isalpha, paragraph.split())) + " end" for paragraph in PARAGRAPHS]
    config = paper(vocab_size=300, score="savings", token_cost=token_cost, max_token_characters=40)
    with shards_of(parts + [part[7:] for part in parts], config) as shards:
        seeds = seed_vocabulary(shards, config)
    log_probabilities = Candidates.of(seeds, config).log_probabilities()

    def usage_in(texts):
        with shards_of(texts, config) as shards:
            result = one_round(shards, config, seeds, log_probabilities)
        return result["count"].tolist(), result["score"].tolist()

    whole = "é".join(parts)
    assert len(whole) > 5000
    assert len(twins.count_chunks([whole])) == 1
    counts, scores = usage_in([whole])
    assert (counts, scores) == usage_in(parts)
    assert (
        sum(count for (token, _), count in zip(as_pairs(seeds), counts, strict=True) if len(token) > 16) > 50
    )


def test_pruning_drops_unused_tokens_first_then_low_scores_and_ascii_last():
    config = paper(vocab_size=258, min_count=1)
    with shards_of(["abé"], config) as shards:
        seeds = seed_vocabulary(shards, config)
    names = [token.decode() for token, _ in as_pairs(seeds)]
    assert names == ["a", "b", "é", "ab", "abé", "bé"]
    candidates = Candidates.of(seeds, config).measured(
        np.array([0, 1, 1, 0, 1, 1]), np.array([0, -9, -5, 0, 7, 3.0])
    )

    def kept(size):
        return [name for name, alive in zip(names, candidates.keep_best(size).alive, strict=True) if alive]

    assert [kept(size) for size in (5, 4, 3, 1, 0)] == [
        ["a", "b", "é", "abé", "bé"],
        ["a", "b", "abé", "bé"],
        ["a", "b", "abé"],
        ["a"],
        [],
    ]
