import pytest
from hypothesis import given, settings
from tokenizers import Tokenizer as Peer

from tests import twins
from tests.tools import any_texts, tricky_texts
from thundertok.tokenizer.pretokenizer import chunk_offsets, last_restart, split_chunks


@pytest.fixture(scope="module")
def peer_chunks(trained_folder):
    pre_tokenizer = Peer.from_file(str(trained_folder / "tokenizer.json")).pre_tokenizer
    return lambda text: [chunk for chunk, _ in pre_tokenizer.pre_tokenize_str(text)]


@pytest.mark.parametrize(
    ("text", "chunks"),
    [
        ("New York is big.", ["New York is big."]),
        ("1234567", ["123", "456", "7"]),
        ("wait ... what?!\n\nno", ["wait", " ...", " what", "?!\n\n", "no"]),
        ("a   b ", ["a", "  ", " b", " "]),
        ("one\n\ntwo\r\nthree", ["one\n\n", "two\r\n", "three"]),
        ("नमस्ते दुनिया", ["नमस्ते दुनिया"]),
        ("", []),
    ],
)
def test_the_papers_three_rules(text, chunks):
    assert split_chunks(text) == chunks


@settings(max_examples=2000)
@given(tricky_texts)
def test_scanner_equals_the_regex(text):
    assert split_chunks(text) == twins.split_chunks(text)


@settings(max_examples=500)
@given(any_texts)
def test_scanner_equals_tokenizers(peer_chunks, text):
    assert split_chunks(text) == peer_chunks(text)


def test_every_code_point_has_the_class_that_tokenizers_gives_it(peer_chunks):
    # Doubled, after a letter and a space, each of the four classes is cut in its own way.
    text = "".join(f"a {chr(code) * 2}" for code in range(0x110000) if not 0xD800 <= code < 0xE000)
    assert split_chunks(text) == peer_chunks(text)


@settings(max_examples=500)
@given(tricky_texts)
def test_a_scan_can_restart_where_last_restart_says(text):
    data = text.encode()
    offsets = chunk_offsets(data)
    for limit in range(len(data)):
        index = last_restart(data, offsets, limit)
        assert (chunk_offsets(data[offsets[index] :]) + offsets[index]).tolist() == offsets[index:].tolist()
