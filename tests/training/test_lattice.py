import random

import numpy as np
import pytest

from tests import twins
from thundertok.kernel.strings import Strings, frozen
from thundertok.tokenizer.automaton import FIRST_TOKEN
from thundertok.tokenizer.trie import build_automaton
from thundertok.training.chunks import Counted
from thundertok.training.rounds.lattice import build_lattice
from thundertok.training.spill import MemoryBudget, SpillList


@pytest.mark.parametrize(("seeds", "bits"), [(2, 2), (254, 8), (255, 9), (70_000, 17)])
def test_a_lattice_takes_the_fewest_bits_and_loses_no_match(seeds, bits):
    tokens = [str(number) for number in range(seeds)]
    automaton, _ = build_automaton(Strings.from_list([token.encode() for token in tokens]), by_bytes=False)
    rng = random.Random(seeds)
    texts = [tokens[-1], *("".join(rng.choices("0123456789", k=size)) for size in (1, 40, 7))]
    repeats = 1000  # Enough for two blocks.
    chunks = Strings.from_list([text.encode() for text in texts] * repeats)
    lattice = build_lattice(Counted(chunks, frozen(np.ones(len(texts) * repeats, np.int64))), automaton)

    names = [None] * FIRST_TOKEN + tokens
    expected = [match for text in texts for match in [*twins.longest_matches(text, set(tokens)), None]]
    assert [names[match] for match in twins.unpack(lattice)] == expected * repeats
    assert lattice.packed.nbytes <= len(expected) * repeats * bits / 8 + 12 + bits


def test_a_shard_that_is_released_makes_room_for_its_lattice():
    budget = MemoryBudget(100)
    chunks, lattices = SpillList(budget), SpillList(budget)
    for shard in range(3):
        chunks.append(np.full(50, shard, np.uint8))
    chunks.release(0)
    lattices.append(np.zeros(50, np.uint8))
    assert (budget.free, budget.spilled, chunks[1][0][0], chunks[2][0][0]) == (0, 50, 1, 2)
    chunks.release(2)
    chunks.clear()
    assert budget.free == 50
