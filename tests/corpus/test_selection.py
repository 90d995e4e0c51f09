import pickle
import random
from collections import Counter
from functools import reduce
from operator import add

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.corpus.helpers import json_lines, save
from thundertok import ThunderTokError
from thundertok.corpus import Sample, Selection, open_corpus, survey
from thundertok.corpus.reading.hashing import hash_texts
from thundertok.corpus.sampling import documents as selection

TEXTS = [f"document {number} {'x' * (number % 50)}\n" for number in range(5000)]


def plain_hash(text, seed):
    def mix(state):
        state = (state + 0x9E3779B97F4A7C15) % 2**64
        state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
        return state ^ state >> 31

    data = text.encode()
    state = mix(mix(seed % 2**64) ^ len(data))
    for at in range(0, len(data), 8):
        state = mix(state ^ int.from_bytes(data[at : at + 8], "little"))
    return state


def taken(corpus, sample=None, **options):
    return [text for batch in open_corpus(corpus, **options).texts(sample) for text in batch.to_pylist()]


@given(st.lists(st.text()), st.integers())
def test_the_hash_equals_its_plain_twin(texts, seed):
    array = pa.array(["sliced off", *texts], pa.large_string())[1:]
    assert hash_texts(array, seed).tolist() == [plain_hash(text, seed) for text in texts]


@pytest.mark.parametrize("count", [1, 777, 5000, 9000])
def test_a_sample_is_the_documents_of_lowest_hash(count):
    expected = sorted(TEXTS, key=lambda text: plain_hash(text, 3))[:count]
    assert sorted(taken(iter(TEXTS), Sample(documents=count, seed=3))) == sorted(expected)


def test_a_sample_by_bytes_just_reaches_its_size():
    sizes = list(map(len, taken(iter(TEXTS), Sample(bytes=20_000))))
    assert 20_000 <= sum(sizes) < 20_000 + max(sizes)


def test_a_sample_does_not_depend_on_order_or_format_but_on_the_seed(tmp_path):
    shuffled = random.Random(0).sample(TEXTS, len(TEXTS))
    text = save(tmp_path / "a.txt", "".join(TEXTS))
    records = save(tmp_path / "b.jsonl", json_lines({"text": text} for text in shuffled))
    expected = set(taken(text, Sample(100)))
    assert (
        set(taken(records, Sample(100), piece_bytes=9000))
        == expected
        != set(taken(text, Sample(100, seed=1)))
    )


@pytest.mark.parametrize("exact", [1000, 1 << 22])
def test_surveys_merge_to_one_answer_in_bounded_size(tmp_path, monkeypatch, exact):
    monkeypatch.setattr(selection, "_EXACT_DOCUMENTS", exact)
    path = save(tmp_path / "a.txt", "\n".join(map(str, range(400_000))))
    pieces, sample = open_corpus(path, piece_bytes=200_000).pieces, Sample(100_000)
    parts = [pickle.loads(pickle.dumps(survey(pieces[worker::3], sample))) for worker in range(3)]
    merged = reduce(add, parts, survey([], sample))
    assert merged.selection() == reduce(add, parts[::-1]).selection() == survey(pieces, sample).selection()
    assert len(merged.priorities) == min(exact, 100_000)
    assert 100_000 <= len(taken(path, sample)) <= (100_015 if exact == 1000 else 100_000)


def test_copies_of_a_text_are_all_in_or_all_out():
    assert set(Counter(taken(iter(TEXTS * 3), Sample(100))).values()) == {3}


@pytest.mark.parametrize(("weight", "counts"), [(1, {1}), (2.5, {2, 3}), (0.3, {0, 1}), (2**33, {2**33})])
def test_a_weight_is_the_mean_number_of_repeats(weight, counts):
    repeats = Selection().repeats(pa.array(TEXTS, pa.large_string()), weight)
    assert set(repeats.tolist()) == counts
    assert repeats.mean() == pytest.approx(weight, abs=0.02)


def test_weights_apply_to_the_sample_independently_of_it(tmp_path):
    path = save(tmp_path / "a.txt", "".join(TEXTS))
    counts = Counter(taken({path: 1.5}, Sample(1000)))
    assert len(counts) == 1000 and counts.total() == pytest.approx(1500, abs=50)


@pytest.mark.parametrize(
    "sizes", [{"documents": 0}, {"bytes": -1}, {"bytes": 0.5}, {"documents": 1, "bytes": 1}]
)
def test_a_bad_sample_is_refused(sizes):
    with pytest.raises(ThunderTokError, match="sample"):
        Sample(**sizes)
