import math

import numpy as np
import pytest
from nltk.lm import KneserNeyInterpolated

from thundertok import Tokenizer
from thundertok.analysis import bigrams, compare
from thundertok.analysis.tables import proxy_table


def test_after_any_id_the_probabilities_sum_to_one():
    ids = np.random.default_rng(0).integers(4, size=50)
    chances = bigrams.kneser_ney(
        ids[:-1] * 7 + ids[1:], (np.arange(7)[:, None] * 7 + np.arange(6)).ravel(), 7
    )
    np.testing.assert_allclose(chances.reshape(7, 6).sum(1), 1)


def test_it_is_the_model_of_nltk_but_for_the_one_that_is_added():
    ids = np.random.default_rng(0).zipf(1.3, 20_000) % 60
    pairs = list(zip(map(str, ids[:-1]), map(str, ids[1:]), strict=True))
    (peer := KneserNeyInterpolated(2, discount=0.75)).fit([pairs], list(map(str, ids)))
    asked = [(1, 1), (2, 5), (59, 1), (58, 57), (40, 41)]
    ours = bigrams.kneser_ney(ids[:-1] * 61 + ids[1:], np.array([a * 61 + b for a, b in asked]), 61)
    assert ours == pytest.approx([peer.score(str(b), [str(a)]) for a, b in asked], rel=0.02)


def test_a_document_is_never_scored_by_a_model_that_has_seen_it():
    apart = [np.full(100, id_) for id_ in range(4)]
    assert bigrams.held_out_bits(apart, 4) > 400 * math.log2(4)
    assert bigrams.held_out_bits([apart[0]] * 4, 4) < 10
    assert bigrams.held_out_bits(apart[:3], 4) is None


def test_compare_names_it_a_proxy_and_keeps_to_the_start_of_the_text(trained_folder, monkeypatch):
    trained = Tokenizer.load(trained_folder)
    texts = [f"The value of the name is {number}." for number in range(9)]
    monkeypatch.setattr(bigrams, "SAMPLE_BYTES", 6 * len(texts[0]) + 5)
    [corpus] = compare({"ours": trained_folder}, {"text": iter(texts)}).corpora
    bits = bigrams.held_out_bits([np.array(trained.encode(text)) for text in texts[:6]], trained.vocab_size)
    assert corpus.bigram_bits_per_byte == {"ours": pytest.approx(bits / (6 * len(texts[0])))}
    assert "proxy" in proxy_table(corpus, "ours").title
