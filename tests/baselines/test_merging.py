import json
from collections import Counter
from itertools import pairwise

import numpy as np
import pyarrow as pa
import tokenizers
from hypothesis import given
from hypothesis import strategies as st

from thundertok.baselines import superbpe
from thundertok.baselines.merging import GAP, learn_merges
from thundertok.baselines.recipe import BaselineRecipe


def plain_merges(chunks, spellings, size, allow):
    """The twin of `learn_merges`: count every pair, merge the best, start again."""
    merges = []
    while len(spellings) < size:
        counts = Counter(pair for chunk in chunks for pair in pairwise(chunk))
        joined = {pair: spellings[pair[0]] + spellings[pair[1]] for pair in counts}
        pairs = [pair for pair in counts if allow(joined[pair]) and joined[pair] not in spellings]
        if not pairs:
            break
        best = min(pairs, key=lambda pair: (-counts[pair], pair))
        for chunk in chunks:
            for place in range(len(chunk)):
                if tuple(chunk[place : place + 2]) == best:
                    chunk[place : place + 2] = [len(spellings)]
        merges.append(best)
        spellings.append(joined[best])
    return merges


@given(st.lists(st.lists(st.integers(0, 2), max_size=40), max_size=8), st.integers(3, 40), st.integers(2, 9))
def test_merges_equal_the_plain_twin(chunks, size, longest):
    def allow(token):
        return len(token) <= longest and b"cb" not in token

    tokens = np.array([GAP, *(token for chunk in chunks for token in [*chunk, GAP])], np.int32)
    chunks = [list(chunk) for chunk in chunks]
    spellings = [b"a", b"b", b"c"]
    merges = learn_merges(
        tokens, spellings, size, lambda left, right, _: allow(spellings[left] + spellings[right])
    )
    assert merges == plain_merges(chunks, [b"a", b"b", b"c"], size, allow)
    assert tokens[tokens != GAP].tolist() == [token for chunk in chunks for token in chunk]


def test_the_stored_superbpe_encodes_the_corpus_as_training_left_it(documents, monkeypatch):
    streams = []

    def spy(tokens, *arguments):
        streams.append(tokens)
        return learn_merges(tokens, *arguments)

    monkeypatch.setattr(superbpe, "learn_merges", spy)
    texts = pa.array([*documents, "à \xa0 à  x\n \n\n  's 12345 ..."], pa.large_string())
    spec = superbpe.learn_superbpe(lambda: [texts[:70], texts[70:]], 2500, BaselineRecipe())
    stored = tokenizers.Tokenizer.from_str(json.dumps(spec))
    expected = [id_ for text in texts.to_pylist() for id_ in stored.encode(text).ids]
    assert streams[0][streams[0] != GAP].tolist() == expected
    assert max(expected) == 2499
