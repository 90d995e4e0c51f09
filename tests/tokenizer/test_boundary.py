import random

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from tests.tools import TRICKY, tokenizer_of, trickier_texts, tricky_texts
from thundertok import demo
from thundertok.tokenizer.pretokenizer import Pretokenizer, digit_groups

FORMS = {
    "characters": (False, Pretokenizer()),
    "bytes": (True, Pretokenizer()),
    "lines": (False, Pretokenizer("lines", "left")),
    "right": (False, Pretokenizer("paper", "right")),
    "nfc": (False, Pretokenizer("lines", "right", "nfc")),
}


@pytest.fixture(scope="module", params=FORMS)
def tangled(request):
    """Tokens that overlap in every way, made of the characters of the test texts."""
    rng, (byte_level, pretokenizer) = random.Random(0), FORMS[request.param]
    tokens = ["".join(rng.choices(TRICKY[:-3], k=rng.randint(1, 3))) for _ in range(3000)]
    if byte_level:
        tokens = [token.encode()[rng.randint(0, 1) :] or b"a" for token in tokens]
    scores = {token: -rng.randint(2, 9) for token in tokens} | digit_groups(pretokenizer.digits)
    return tokenizer_of(scores, byte_level, ["<|endoftext|>"], pretokenizer)


def test_a_prompt_that_ends_in_of_can_still_become_of_the():
    tokenizer = tokenizer_of({"King": -1, " of": -2, " the": -2, " of the": -2, " or": -2, " ": -3})
    ids, pending = tokenizer.split_prompt("King of")
    assert (tokenizer.decode(ids), pending) == ("King", b" of")
    allowed = {tokenizer.id_to_token(id_) for id_ in tokenizer.continuations(pending)}
    assert allowed == {" of", " of the", " ", "<0x20>"}


@pytest.mark.slow
@settings(max_examples=1000)
@given(tricky_texts | trickier_texts, st.lists(st.sampled_from([*TRICKY, "20"]), max_size=4).map("".join))
def test_no_continuation_changes_the_kept_ids_and_each_is_allowed(tangled, prompt, continuation):
    normalize = tangled._pretokenizer.normalize
    assume(normalize((prompt + continuation).encode()).startswith(normalize(prompt.encode())))
    ids, pending = tangled.split_prompt(prompt)
    whole = tangled.encode(prompt + continuation)
    assert whole[: len(ids)] == ids
    assert tangled.decode_bytes(ids) + pending == normalize(prompt.encode())
    for id_ in whole[len(ids) :]:
        assert not pending or id_ in tangled.continuations(pending)
        pending = pending[len(tangled.id_to_bytes(id_)) :]


def test_little_of_a_real_prompt_is_held_back(trained):
    prompts = [demo.SENTENCE[:end] for end in range(1, len(demo.SENTENCE))]
    assert np.mean([len(trained.split_prompt(prompt).pending) for prompt in prompts]) < 12


def test_nothing_is_pending_after_a_special_token(trained):
    assert trained.split_prompt("a<|endoftext|>", allowed_special="all") == (
        [*trained.encode("a"), trained.eos_id],
        b"",
    )
    assert trained.continuations(b"") == list(range(trained.vocab_size))


@settings(max_examples=300)
@given(st.lists(tricky_texts | trickier_texts, max_size=6))
def test_a_stream_gives_the_ids_of_the_whole_text(tangled, parts):
    streamed = np.concatenate(list(tangled._encode_stream(part.encode() for part in parts)))
    assert streamed.tolist() == tangled.encode("".join(parts))


def test_a_stream_makes_progress_inside_one_endless_chunk(trained):
    words = [word for word in " ".join(demo.paragraphs()).split() if word.isalpha()]
    blocks = [" " + " ".join(words)] * 4
    pieces = list(trained._encode_stream(block.encode() for block in blocks))
    assert np.concatenate(pieces).tolist() == trained.encode("".join(blocks))
    assert len(pieces[-1]) < 200


@pytest.mark.parametrize("more", ["", "1", "12", "123"])
def test_a_long_number_is_not_settled_before_its_end(tangled, more):
    parts = ["It is ", "1234567" * 9, more, " in all."]
    whole = tangled.encode("".join(parts))
    assert np.concatenate(list(tangled._encode_stream(map(str.encode, parts)))).tolist() == whole
    ids, _ = tangled.split_prompt("".join(parts[:2]))
    assert whole[: len(ids)] == ids
