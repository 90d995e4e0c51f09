from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tokenizers import Regex, pre_tokenizers

from tests import twins
from tests.tools import any_texts, trickier_texts, tricky_texts
from thundertok.tokenizer.pretokenizer import Pretokenizer

EVERY = [pretokenizer for pretokenizer in Pretokenizer.every() if not pretokenizer.normalizer]
every = st.sampled_from(EVERY)
split_chunks = Pretokenizer().split


@cache
def peer_of(pretokenizer):
    behaviors = {"Isolated": "isolated", "MergedWithPrevious": "merged_with_previous"}
    splits = [(Regex(step["pattern"]["Regex"]), behaviors[step["behavior"]]) for step in pretokenizer.steps]
    peer = pre_tokenizers.Sequence([pre_tokenizers.Split(*split) for split in splits])
    return lambda text: [chunk for chunk, _ in peer.pre_tokenize_str(text)]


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


@pytest.mark.parametrize(
    ("digits", "chunks"),
    [
        ("learned", ["123", "456", "7", " or ", "๒๕๖", "๒"]),
        ("left", ["123", "456", "7", " or ", *"๒๕๖๒"]),
        ("right", ["1", "234", "567", " or ", *"๒๕๖๒"]),
        ("single", [*"1234567", " or ", *"๒๕๖๒"]),
    ],
)
@pytest.mark.parametrize("cuts", ["paper", "lines"])
def test_the_rules_for_digits(cuts, digits, chunks):
    assert Pretokenizer(cuts, digits).split("1234567 or ๒๕๖๒") == chunks


def test_lines_keep_indentation_and_symbols_with_words():
    chunks = Pretokenizer("lines", "left").split("if (a == b) {\r\n    return x[10];\n\n}")
    assert chunks == ["if (a == b) {\r\n", "    return x[", "10", "];\n", "\n", "}"]


@settings(max_examples=300)
@given(
    every, st.lists(st.text("aZ ,~/", max_size=3) | st.sampled_from([*"1\n\t\x7fé@[`{", "so it goes, " * 3]))
)
def test_long_plain_stretches_are_cut_as_the_patterns_say(pretokenizer, stretches):
    text = "".join(stretches) + "x" * 40  # They are skipped 32 bytes at a time.
    assert pretokenizer.split(text) == peer_of(pretokenizer)(text)


@settings(max_examples=2000)
@given(tricky_texts)
def test_scanner_equals_the_regex(text):
    assert split_chunks(text) == twins.split_chunks(text)


@settings(max_examples=1500)
@given(st.sampled_from(Pretokenizer.every()), trickier_texts)
def test_scanner_equals_the_regex_under_every_rule(pretokenizer, text):
    assert pretokenizer.split(text) == twins.split_chunks(text, pretokenizer)


@settings(max_examples=1000)
@given(every, any_texts | trickier_texts)
def test_scanner_equals_tokenizers(pretokenizer, text):
    assert pretokenizer.split(text) == peer_of(pretokenizer)(text)


@pytest.mark.slow
def test_every_code_point_has_the_class_that_tokenizers_gives_it():
    # Doubled, after a letter and a space, each of the four classes is cut in its own way.
    text = "".join(f"a {chr(code) * 2}" for code in range(0x110000) if not 0xD800 <= code < 0xE000)
    assert split_chunks(text) == peer_of(Pretokenizer())(text)


@settings(max_examples=1000)
@given(every, tricky_texts | trickier_texts)
def test_a_scan_can_restart_where_last_restart_says(pretokenizer, text):
    data = text.encode()
    offsets = pretokenizer.chunk_offsets(data)
    for limit in range(len(data)):
        index = pretokenizer.last_restart(data, offsets, limit)
        again = pretokenizer.chunk_offsets(data[offsets[index] :])
        assert (again + offsets[index]).tolist() == offsets[index:].tolist()


@settings(max_examples=500)
@given(every, trickier_texts.filter(bool), st.data())
def test_whatever_lies_in_a_chunk_can_be_held(pretokenizer, text, data):
    chunk = data.draw(st.sampled_from(pretokenizer.split(text)))
    start = data.draw(st.integers(0, len(chunk) - 1))
    part = chunk[start : data.draw(st.integers(start + 1, len(chunk)))]
    assert pretokenizer.can_hold(part) or not part.isprintable()
    assert not pretokenizer.can_hold(f"{part}\na")
