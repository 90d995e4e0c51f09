from collections import Counter

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from tests import twins
from tests.tools import as_pairs, tricky_texts
from thundertok.strings import Strings
from thundertok.training.chunks import HASHES, count_chunks, even_bounds, hash_strings, merge, split_by_hash


@given(st.lists(st.tuples(tricky_texts, st.integers(0, 3)), min_size=1), st.integers(1, 5))
def test_chunks_are_counted_and_each_has_one_owner(documents, owners):
    texts, repeats = zip(*documents, strict=True)
    counted = count_chunks(pa.array(texts, pa.large_string()), np.array(repeats))
    expected = twins.count_chunks(text for text, times in documents for _ in range(times))
    assert dict(as_pairs(counted)) == expected

    parts = split_by_hash(counted, even_bounds(0, HASHES, owners))
    assert sorted(pair for part in parts for pair in as_pairs(part)) == sorted(expected.items())
    assert Counter(dict(as_pairs(merge([*parts, counted])))) == expected + expected


@given(st.lists(st.binary(max_size=40)))
def test_the_hash_that_work_folders_rely_on_equals_its_twin(strings):
    assert hash_strings(Strings.from_list(strings)).tolist() == list(map(twins.hash_string, strings))
