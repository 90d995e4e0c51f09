"""The text of a file is found with no flag, or the error names the candidates."""

import gzip
import json
import shlex

import pytest

from tests.corpus.helpers import json_lines, parquet, read, save
from thundertok import ThunderTokError
from thundertok.corpus.reading.formats import separated

TEXTS = ["It was good, and cheap.", "서울에서 먹었다"]
ROWS = f'1,"{TEXTS[0]}"\n2,{TEXTS[1]}\n'


def written(folder, kind, records):
    if kind == "parquet":
        return save(
            folder / "a.parquet", parquet({key: [each[key] for each in records] for key in records[0]})
        )
    return save(folder / f"a.{kind}", json_lines(records) if kind == "jsonl" else json.dumps(records))


@pytest.mark.parametrize(
    "top",
    [
        "id,TEXT\n",
        "id, Content \n",
        "Nr,Bewertung\n",
        "Reviews 2024\nid,text\n",
        "Reviews 2024,\n,\nid,Review\n",
        '\ufeff"Reviews, of all shops"\r\nExported today\r\n\r\nID,Text\r\n',
        "sep=,\nText\nid,text\n",
    ],
)
def test_a_header_is_found_under_a_title_and_in_any_letter_case(tmp_path, top):
    assert read(save(tmp_path / "a.csv", top + ROWS)) == TEXTS


def test_a_space_after_each_comma_is_no_part_of_the_text(tmp_path):
    assert read(save(tmp_path / "a.csv", f'id, text\n1, "{TEXTS[0]}"\n2, {TEXTS[1]}\n')) == TEXTS
    assert read(save(tmp_path / "a.csv", "id,text\n1, indented\n")) == [" indented"]


def test_two_plausible_columns_are_named_in_advice_that_works(tmp_path):
    path = save(tmp_path / "a.csv", "id;the question;it's answer\n1;Who is it?;It is me.\n")
    with pytest.raises(ThunderTokError, match=r"2 may hold it \(the question, it's answer\)") as error:
        read(path)
    flags = shlex.split(str(error.value).partition("to join them ")[2].removesuffix("."))
    assert read(path, text_field=flags[1::2]) == ["Who is it?\n\nIt is me."]


@pytest.mark.parametrize("kind", ["jsonl", "json", "parquet"])
@pytest.mark.parametrize(
    ("record", "fields"),
    [
        ({"instruction": "Say it.", "input": "", "output": "It."}, ("instruction", "input", "output")),
        ({"id": "a", "paragraphs": ["Say it.", "It."]}, "text"),
        ({"messages": [{"role": "user", "content": "Say it."}, {"role": "bot", "content": "It."}]}, "text"),
        ({"conversations": [{"from": "human", "value": "Say it."}, {"from": "gpt", "value": "It."}]}, "text"),
        ({"chat": [{"content": [{"type": "text", "text": text} for text in ("Say it.", "It.")]}]}, "chat"),
        ({"url": "https://a.example/b c", "article": "Say it.\n\nIt."}, "text"),
    ],
)
def test_several_fields_lists_and_chats_are_text(tmp_path, kind, record, fields):
    assert read(written(tmp_path, kind, [record] * 2), text_field=fields) == ["Say it.\n\nIt."] * 2


def packed(text):
    return gzip.compress(text.encode())


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("token", ["<|endoftext|>", "</s>"])
def test_a_text_file_is_divided_at_the_end_of_text_token(tmp_path, token, newline):
    stories = [f"Story {number}.\n\nThe 끝.\n" for number in range(200)]
    data = "".join(f"{story}{token}\n" for story in stories).replace("\n", newline).encode()
    for piece_bytes in (7, 100, 1 << 20):
        assert read(save(tmp_path / "a.txt", data), piece_bytes=piece_bytes, end_of_text=token) == stories
    assert read(save(tmp_path / "a.txt.gz", gzip.compress(data)), end_of_text=token) == stories


@pytest.mark.parametrize(
    ("name", "stored"),
    [("a.txt", str.encode), ("a.txt", lambda text: text.encode("utf-16")), ("a.txt.gz", packed)],
)
def test_the_first_and_the_last_document_may_be_books(tmp_path, name, stored):
    books = [f"A line of book {number}.\n" * 9000 for number in range(2)]
    assert read(save(tmp_path / name, stored("<|endoftext|>\n".join(books)))) == books


def test_a_separator_is_no_text_however_late_it_comes(tmp_path, monkeypatch):
    monkeypatch.setattr(separated, "LONGEST_FIRST_DOCUMENT", 70_000)
    text = "A line.\n" * 9000 + "<|endoftext|>\nThe end.<|endoftext|> \nIt is <|endoftext|> here.\n"
    assert read(save(tmp_path / "a.txt", text))[8999:] == [
        "A line.\n",
        "The end.\n",
        "It is <|endoftext|> here.\n",
    ]


def test_source_that_spells_the_token_is_not_divided(tmp_path):
    assert read(save(tmp_path / "a.py", code := "# ends in <|endoftext|>\nx = 1\n")) == [code]
