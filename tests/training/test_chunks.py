from collections import Counter

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from tests import twins
from tests.tools import as_pairs, paper, tricky_texts
from thundertok.kernel.strings import Strings
from thundertok.training.chunks import HASHES, Counted, even_bounds, merge, split_by_hash
from thundertok.training.cutting import Cutter
from thundertok.training.hashing import hash_strings
from thundertok.training.seeds.ranking import merge_ranked


@given(st.lists(st.tuples(tricky_texts, st.integers(0, 3)), min_size=1), st.integers(1, 5))
def test_chunks_are_counted_and_each_has_one_owner(documents, owners):
    texts, repeats = zip(*documents, strict=True)
    counted = Cutter(paper()).count(pa.array(texts, pa.large_string()), np.array(repeats)).counted
    expected = twins.count_chunks(text for text, times in documents for _ in range(times))
    counted = merge([counted])
    assert dict(as_pairs(counted)) == expected

    parts = split_by_hash(counted, even_bounds(0, HASHES, owners))
    assert sorted(pair for part in parts for pair in as_pairs(part)) == sorted(expected.items())
    [middle] = split_by_hash(counted, even_bounds(0, HASHES, owners)[owners // 2 :][:2])
    assert as_pairs(middle) == as_pairs(parts[owners // 2])  # As a worker's range is cut from a stored shard.
    assert Counter(dict(as_pairs(merge([*parts, counted])))) == expected + expected


@given(st.lists(st.binary(max_size=40)))
def test_the_hash_that_work_folders_rely_on_equals_its_twin(strings):
    assert hash_strings(Strings.from_list(strings)).view(np.uint64).tolist() == list(
        map(twins.hash_string, strings)
    )


def test_merging_many_parts_equals_a_counter():
    rng = np.random.default_rng(0)
    parts = [
        [b"%d" % (number**3) * (number % 5) for number in rng.integers(0, 9000, size)]
        for size in (3, 0, 20_000, 5)
    ]
    merged = merge(Counted(Strings.from_list(part), np.full(len(part), 2**33)) for part in parts)
    assert dict(as_pairs(merged)) == {
        key: 2**33 * count for key, count in sum(map(Counter, parts), Counter()).items()
    }


@given(st.lists(st.binary(max_size=40)))
def test_a_string_is_found_again_at_the_very_end_of_its_array(strings):
    parts = [strings, *([string] for string in strings)]
    merged = merge(Counted(Strings.from_list(part), np.ones(len(part), np.int64)) for part in parts)
    assert dict(as_pairs(merged)) == Counter(strings * 2)


@given(
    st.dictionaries(st.text("a\0é", max_size=4).map(str.encode), st.integers(1, 3)),
    st.integers(1, 5),
    st.integers(0, 30),
)
def test_ranked_parts_merge_as_a_plain_sort_would(counts, parts, wanted):
    ranked = sorted(counts.items(), key=lambda pair: (-pair[1], pair[0]))
    whole = Counted(Strings.from_list([key for key, _ in ranked]), np.array([n for _, n in ranked], np.int64))
    merged = merge_ranked(split_by_hash(whole, even_bounds(0, HASHES, parts)), wanted)
    assert as_pairs(merged) == ranked[:wanted]
