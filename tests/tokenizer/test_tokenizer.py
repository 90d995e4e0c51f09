import multiprocessing
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.tools import any_texts, tokenizer_of, tricky_texts
from thundertok import ThunderTokError, demo
from thundertok.kernel.strings import Strings

TEXTS = ["", *demo.paragraphs(), "서울 😀", ""]


@pytest.mark.parametrize("threads", [1, 2, None])
@pytest.mark.parametrize(
    "shape",
    [
        list,
        iter,
        pa.array,
        lambda texts: pa.array(texts, pa.large_string()),
        lambda texts: pa.array(texts, pa.string_view()),
        lambda texts: pa.array(["skipped", *texts])[1:],
        lambda texts: pa.chunked_array([texts[:7], [], texts[7:]], pa.string()),
    ],
)
def test_batches_equal_single_calls(trained, shape, threads):
    expected = list(map(trained.encode, TEXTS))
    ids, offsets = trained.encode_flat(shape(TEXTS), threads=threads)
    assert [ids[start:end].tolist() for start, end in pairwise(offsets)] == expected
    assert trained.encode_batch(shape(TEXTS), threads=threads) == expected
    assert trained.decode_batch(expected) == TEXTS


def test_an_empty_batch_gives_empty_results(trained):
    assert trained.encode_batch([]) == trained.encode_batch(pa.array([], pa.string())) == []
    assert [array.tolist() for array in trained.encode_flat([], allowed_special="all")] == [[], [0]]


def test_arrow_text_is_not_copied():
    array = pa.array(["some", "text"])
    assert Strings.from_arrow(array).data.ctypes.data == array.buffers()[2].address


@given(any_texts)
def test_count_is_the_number_of_ids(trained, text):
    assert trained.count(text) == len(trained.encode(text))


@given(any_texts, st.sampled_from([(), "all"]))
def test_offsets_cover_the_callers_string_without_gaps(trained, text, allowed):
    ids, offsets = trained.encode_with_offsets(text, allowed_special=allowed)
    assert ids == trained.encode(text, allowed_special=allowed)
    assert "".join(text[start:end] for start, end in offsets) == text
    for id_, (start, end) in zip(ids, offsets, strict=True):
        assert id_ < 256 or text[start:end] == trained.decode([id_])


def test_a_split_character_belongs_to_its_first_token():
    assert tokenizer_of({"a": -1}).encode_with_offsets("aᚠa")[1] == [(0, 1), (1, 2), (2, 2), (2, 2), (2, 3)]


def test_the_stream_holds_bytes_back_until_the_character_is_whole(trained):
    stream = trained.decode_stream()
    assert [stream.step(id_) for id_ in trained.encode("😀")] == ["", "", "", "😀"]
    assert (stream.step(0xF0), stream.flush()) == ("", "\ufffd")


def test_half_a_character_is_exact_in_bytes_and_replaced_in_text(trained):
    assert trained.decode_bytes(np.array([0xEC, 0x84])) == b"\xec\x84"
    assert trained.decode([0xEC, 0x84]) == "\ufffd"
    with pytest.raises(UnicodeDecodeError):
        trained.decode([0xEC], errors="strict")


def test_look_ups_are_inverses(trained):
    assert [trained.token_to_id(trained.id_to_token(id_)) for id_ in range(2000)] == list(range(2000))
    assert (trained.id_to_token(0x41), trained.id_to_bytes(0x41)) == ("<0x41>", b"A")
    assert trained.token_to_id("no such token") is None


def test_a_special_tokens_spelling_stays_text_unless_allowed():
    tokenizer = tokenizer_of({"a": -1}, specials=["<e>", "<e>x", "<f>"])
    a, (short, long, other) = tokenizer.token_to_id("a"), tokenizer.special_tokens.values()
    assert tokenizer.encode("a<e>") == [a, *b"<e>"]
    assert tokenizer.encode("a<e><f>", allowed_special={"<e>"}) == [a, short, *b"<f>"]
    assert tokenizer.encode("<e>x<f>", allowed_special="all") == [long, other]
    assert tokenizer.decode([a, short]) == "a<e>"
    assert tokenizer.decode([a, short], skip_special=True) == "a"


@given(st.lists(tricky_texts, max_size=5))
def test_batches_with_special_tokens_equal_single_calls(trained, texts):
    expected = [trained.encode(text, allowed_special="all") for text in texts]
    assert trained.encode_batch(texts, allowed_special="all") == expected


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: t.encode("ab\ud83d"), r"lone surrogate, U\+D83D, at index 2"),
        (lambda t: t.encode_batch(["a", "\udc00"]), "text 1 has a lone surrogate"),
        (lambda t: t.encode_batch(pa.array(["a", None])), "1 of the texts are null"),
        (lambda t: t.encode_batch(["a"], threads=0), "threads is 0"),
        (lambda t: t.encode("a", allowed_special={"<|x|>"}), "a set of these"),
        (lambda t: t.encode("a", allowed_special="<|endoftext|>"), "a set of these"),
        (lambda t: t.decode([5, 2000]), "id 2000 is out of range.*0 to 1999"),
        (lambda t: t.decode([-100]), "id -100 is out of range"),
        (lambda t: t.id_to_token(-1), "id -1 is out of range"),
    ],
)
def test_bad_arguments_get_a_clear_error(trained, call, message):
    with pytest.raises(ThunderTokError, match=message):
        call(trained)


@pytest.mark.parametrize("texts", ["one text", [b"bytes"], [None], pa.array([1]), pa.array([b"\xff"])])
def test_a_batch_of_anything_but_texts_is_a_type_error(trained, texts):
    with pytest.raises(TypeError):
        trained.encode_batch(texts)


def test_a_pickled_tokenizer_works_in_another_process(trained):
    assert pickle.loads(pickle.dumps(trained)).special_tokens == trained.special_tokens
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(trained.encode, [demo.SENTENCE]) == trained.encode(demo.SENTENCE)


def test_threads_can_share_a_tokenizer_from_its_first_call(trained):
    fresh = pickle.loads(pickle.dumps(trained))
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(fresh.encode, TEXTS)) == trained.encode_batch(TEXTS, threads=1)


def test_encoding_and_decoding_load_neither_ray_nor_torch_nor_arrow(trained_folder):
    program = (
        "import sys, thundertok; tokenizer = thundertok.Tokenizer.load(sys.argv[1]);"
        "assert tokenizer.decode(tokenizer.encode_batch(['a b'])[0] + tokenizer.encode('c')) == 'a bc';"
        "print({'ray', 'torch', 'pyarrow'} & set(sys.modules)); thundertok.train; print('ray' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program, trained_folder]).split() == [
        b"set()",
        b"False",
    ]
