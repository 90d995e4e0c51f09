import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.corpus.helpers import read, save
from thundertok import ThunderTokError
from thundertok.corpus import ReadOptions, Tally, open_corpus

TEXTS = [f"document {number} 서울\r\n" for number in range(1000)]
KINDS = ["row groups", "one row group", "arrow file", "arrow stream"]


def write(path, table, kind):
    if "row group" in kind:
        pq.write_table(table, path, row_group_size=50 if kind == "row groups" else None)
        return path
    with (pa.ipc.new_file if kind == "arrow file" else pa.ipc.new_stream)(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=50)
    return path


@pytest.mark.parametrize("kind", KINDS)
def test_one_file_becomes_many_pieces_with_each_row_once(tmp_path, kind):
    path = write(tmp_path / "a", pa.table({"id": range(1002), "text": [None, "", *TEXTS]}), kind)
    assert len(open_corpus(path, piece_bytes=3000).pieces) >= 8
    assert read(path, piece_bytes=3000, batch_bytes=700) == TEXTS


@pytest.mark.parametrize("kind", KINDS)
def test_invalid_utf8_has_its_row(tmp_path, kind):
    values = [text.encode() for text in TEXTS]
    values[876] = b"\xff"
    path = write(tmp_path / "a", pa.table({"text": pa.array(values).view(pa.string())}), kind)
    with pytest.raises(ThunderTokError, match="row 877: not valid utf-8"):
        read(path, piece_bytes=3000, batch_bytes=700)
    assert read(path, on_error="skip", tally=(tally := Tally())) == TEXTS[:876] + TEXTS[877:]
    assert tally.skipped == 1


@pytest.mark.parametrize("kind", ["row groups", "arrow stream"])
@pytest.mark.parametrize(
    "type_",
    [pa.large_string(), pa.string_view(), pa.binary(), pa.dictionary(pa.int32(), pa.string())],
    ids=str,
)
def test_every_kind_of_string_column_is_read(tmp_path, kind, type_):
    if (type_, kind) == (pa.string_view(), "row groups") and pa.cpp_version_info.major < 21:
        pytest.skip("this Arrow cannot write views to Parquet")
    assert read(write(tmp_path / "a", pa.table({"text": pa.array([*TEXTS, None], type_)}), kind)) == TEXTS


@pytest.mark.parametrize("kind", KINDS)
def test_fields_are_checked_on_opening_and_may_be_nested(tmp_path, kind):
    path = write(tmp_path / "a", pa.table({"id": [1, 2], "page": [{"n": 1, "body": "b"}, None]}), kind)
    with pytest.raises(ThunderTokError, match=r'no field "body" .*--text-field page\.body'):
        open_corpus(path, ReadOptions("body"))
    with pytest.raises(ThunderTokError, match="holds int64, not text"):
        read(path, text_field="id")
    assert read(path, text_field="page.body") == read(path) == ["b"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_truncated_file_is_an_error(tmp_path, kind):
    path = write(tmp_path / "a", pa.table({"text": TEXTS}), kind)
    with pytest.raises(ThunderTokError, match="damaged or cut short"):
        read(save(path, path.read_bytes()[:-100]))


@pytest.mark.parametrize("kind", KINDS)
def test_further_columns_are_strings_or_null(tmp_path, kind):
    path = write(tmp_path / "a", pa.table({"id": [1, 2], "text": ["", "b"]}), kind)
    (batch,) = open_corpus(path).documents(["id", "source"])
    assert batch.to_pylist() == [{"text": "b", "id": "2", "source": None}]


def test_a_saved_hugging_face_data_set_is_its_arrow_files(tmp_path):
    for name in ("dataset_dict.json", "train/state.json", "train/dataset_info.json"):
        save(tmp_path / name, "{\n}")
    for name in ("data-00000-of-00001.arrow", "cache-0123456789abcdef.arrow"):
        write(tmp_path / "train" / name, pa.table({"text": TEXTS}), "arrow stream")
    assert read(tmp_path) == TEXTS
