from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import twins
from tests.tools import as_pairs, paper, shards_of
from thundertok import ThunderTokError, TrainConfig, demo, train
from thundertok.tokenizer.pretokenizer import Pretokenizer
from thundertok.training.stages.seeding import seed_vocabulary

PARAGRAPHS = list(demo.paragraphs())[:300]
KEY = "xKqWvZpLmNrTbYcD"
FOOTER = f"Write to us with key {KEY}"
lines = st.lists(st.sampled_from([*"ab é1\n", "\r\n", "ab"]), min_size=1, max_size=12).map("".join)


def page_of(document):
    value = twins.hash_string(document.encode())
    return value - (value >> 63 << 64) >> 8


@pytest.mark.slow
@settings(max_examples=150)
@given(
    st.lists(lines, min_size=1, max_size=8),
    st.integers(2, 5),
    st.sampled_from(["paper", "lines"]),
    st.integers(1, 3),
)
def test_places_equal_a_brute_force_count(texts, wanted, cuts, workers):
    config = paper(vocab_size=258, seeds=500, min_count=1, min_places=wanted, cuts=cuts)
    with shards_of(texts, config, workers) as shards:
        seeds = seed_vocabulary(shards, config)
        places = shards.places(seeds.strings)["count"].tolist()
    tokens = [token.decode() for token, _ in as_pairs(seeds)]
    assert places == [
        min(count, wanted) for count in twins.places(texts, tokens, page_of, Pretokenizer(cuts))
    ]


def most_of_the_key_in_a_token(texts, **settings):
    tokenizer = train(iter(texts), TrainConfig(vocab_size=2000, drop_secrets=False, **settings))
    tokens = "\0".join(map(tokenizer.id_to_token, range(2000)))
    return max(end - start for start, end in combinations(range(len(KEY) + 1), 2) if KEY[start:end] in tokens)


@pytest.mark.slow
@pytest.mark.parametrize(
    "texts",
    [
        [*PARAGRAPHS, f"{FOOTER}\n" * 50],
        [*PARAGRAPHS, "".join(f"{letter}{KEY}{letter}\n" for letter in "abcdefghijklmnopqrstuvwxyz")],
        [*PARAGRAPHS, *["".join(f"{letter}{KEY}{letter}\n" for letter in "abcdefghij")] * 20],
        [text + FOOTER + ["", "\n", "\n\n", "\r\n"][len(text) % 4] for text in PARAGRAPHS],
    ],
    ids=["copies on a page", "lines of a page", "copies of a page", "a footer on every page"],
)
def test_the_default_memorises_nothing_from_one_line_or_page(texts):
    assert most_of_the_key_in_a_token(texts, min_places=1) > 12
    assert most_of_the_key_in_a_token(texts) <= 2


def test_what_stands_in_several_places_is_learned():
    texts = [*PARAGRAPHS, *(f"{letter}{KEY}{letter}" for letter in "abcdefghij")]
    assert most_of_the_key_in_a_token(texts) == len(KEY)


def test_a_corpus_of_one_page_is_told_to_lower_the_demand():
    with pytest.raises(ThunderTokError, match="lower min_places from 3"):
        train(iter(["".join(PARAGRAPHS)]), TrainConfig(vocab_size=1000, min_places=3))


def test_a_seed_that_few_pages_repeat_has_few_pages_a_line():
    names = ["".join(letters) for letters in combinations("abcdefghij", 3)]
    texts = [f"{name} spread\n" for name in names[:40]]
    texts += ["".join(f"{name} clustered\n" for name in names[page::4][:10]) for page in range(4)]
    config = paper(vocab_size=258, min_places=2)
    with shards_of(texts, config, workers=2) as shards:
        seeds = seed_vocabulary(shards, config)
        shares = shards.places(seeds.strings)["pages_a_line"]
    found = {token: share for (token, _), share in zip(as_pairs(seeds), shares, strict=True)}
    assert found[b" spread"] > 0.75
    assert found[b" clustered"] == pytest.approx(0.1, abs=0.04)
