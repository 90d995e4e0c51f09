import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.corpus.helpers import json_lines, read, save
from thundertok import ThunderTokError
from thundertok.corpus import Tally, open_corpus

GOOD = '{"text": "good"}\n' * 100
BAD = {
    '{"text": "open': "not valid JSON",
    '{"text": "a"} {"text": "b"}': "not valid JSON",
    '{"text": "a",}': "not valid JSON",
    '{"body": "a"}': 'no field "text"',
    '{"text": 7}': "holds int",
    '{"text": "\\udc00"}': "surrogate",
    '{"text": "\\ud800"}': "surrogate",
    "null": "expected a record",
    "[" * 100_000: "too deep",
}


@given(texts=st.lists(st.none() | st.text(), max_size=50), escaped=st.booleans())
def test_texts_are_left_as_they_are_without_the_null_and_empty_ones(tmp_path_factory, texts, escaped):
    texts = [*texts, " \r\n"]
    lines = [json.dumps({"id": [1, "x"], "text": text}, ensure_ascii=escaped) for text in texts]
    path = save(tmp_path_factory.getbasetemp() / "any.jsonl", "\r\n\r\n".join(lines))
    assert read(path, piece_bytes=200) == [text for text in texts if text]


@pytest.mark.parametrize("line", BAD, ids=lambda line: line[:20])
def test_a_bad_record_stops_the_run_or_is_counted(tmp_path, line):
    path = save(tmp_path / "a.jsonl", f"{GOOD}\n{line}\n{GOOD}")
    with pytest.raises(ThunderTokError, match=rf"a\.jsonl, line 102: .*{BAD[line]}.*--on-error skip"):
        read(path, piece_bytes=1000)
    assert read(path, on_error="skip", tally=(tally := Tally())) == ["good"] * 200
    assert tally.skipped == 1 and "line 102" in tally.reasons[0]


@pytest.mark.parametrize("on_error", ["stop", "skip"])
def test_a_wrong_field_fails_on_opening_and_suggests_the_right_one(tmp_path, on_error):
    path = save(tmp_path / "a.jsonl", json_lines([{"url": "u", "content": "c"}]))
    with pytest.raises(
        ThunderTokError, match=r'line 1: no field "body" \(found: url, content\).*-field content\.'
    ):
        read(path, text_field="body", on_error=on_error)


def test_a_field_may_be_nested_or_have_a_dot_in_its_name(tmp_path):
    path = save(tmp_path / "a.jsonl", json_lines([{"a": {"b": "nested"}}, {"a.b": "dotted"}, {"a": None}]))
    assert read(path, text_field="a.b") == ["nested", "dotted"]


@pytest.mark.parametrize("name", ["part-00000", "a.txt", "a.json", "A.NDJSON"])
def test_json_lines_are_known_by_their_content(tmp_path, name):
    assert read(save(tmp_path / name, GOOD)) == ["good"] * 100


def test_further_columns_are_strings_or_null(tmp_path):
    save(tmp_path / "a.jsonl", json_lines([{"text": "a", "source": "web"}, {"text": "b", "source": 7}]))
    save(tmp_path / "b.txt", "c")
    rows = [row for batch in open_corpus(tmp_path).documents(["source"]) for row in batch.to_pylist()]
    assert [(row["text"], row["source"]) for row in rows] == [("a", "web"), ("b", "7"), ("c\n", None)]


def test_a_first_record_without_the_field_can_be_skipped(tmp_path):
    path = save(tmp_path / "a.jsonl", '{"header": 1}\n' + GOOD)
    with pytest.raises(ThunderTokError, match=r"line 1: no field.*--on-error skip"):
        open_corpus(path)
    assert read(path, on_error="skip", tally=(tally := Tally())) == ["good"] * 100
    assert tally.skipped == 1
