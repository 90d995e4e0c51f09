import datetime
import io
import pickle

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.corpus.helpers import noise, parquet, save, texts_of
from thundertok.corpus import ReadOptions, open_corpus

LINES = noise(10_000, 2000)


def stored_bytes(data, *names):
    footer = pq.read_metadata(io.BytesIO(data))
    groups = map(footer.row_group, range(footer.num_row_groups))
    chunks = (group.column(leaf) for group in groups for leaf in range(footer.num_columns))
    return sum(chunk.total_compressed_size for chunk in chunks if chunk.path_in_schema in names)


@pytest.mark.parametrize("rows", [10_000, 10], ids=["one large row group", "1,000 row groups"])
def test_a_remote_file_costs_little_more_than_its_column(server, rows):
    columns = {"id": range(len(LINES)), "text": LINES, "html": [line[:600] for line in LINES]}
    server.files["a"] = data = parquet(columns, row_group_size=rows, write_statistics=["id"])
    pieces = pickle.loads(pickle.dumps(open_corpus(f"{server.url}/a", piece_bytes=1 << 20).pieces))
    assert texts_of(pieces) == LINES
    assert sum(server.sent) <= 1.2 * stored_bytes(data, "text")


def test_a_piece_is_one_request_where_the_other_columns_are_small(server):
    labels = [str(number % 7) for number in range(len(LINES))]
    server.files["a"] = parquet({"kind": labels, "id": range(len(LINES)), "text": LINES}, row_group_size=100)
    corpus = open_corpus(f"{server.url}/a", piece_bytes=4 << 20, columns=["kind"])
    server.forget()
    assert pa.Table.from_batches(corpus.documents(["kind"])).to_pydict() == {"text": LINES, "kind": labels}
    assert len(server.requests) == len(corpus.pieces) == 5


@pytest.mark.parametrize(
    "options",
    [
        *({"compression": codec} for codec in ("none", "snappy", "gzip", "brotli", "zstd", "lz4")),
        {"use_dictionary": False, "data_page_version": "2.0", "data_page_size": 100},
        {"version": "1.0", "store_schema": False, "flavor": "spark", "use_compliant_nested_type": False},
        {"write_page_index": True, "write_page_checksum": True},
    ],
    ids=lambda options: str(next(iter(options.values()))),
)
@pytest.mark.parametrize("column", ["kind", "page.number", "tags", "time"])
def test_a_pieces_own_footer_gives_what_the_files_does(tmp_path, options, column):
    rows = [
        {
            "tags": ["a"] * (number % 3),
            "page": {"number": number, "body": f"text {number % 40}"} if number % 9 else None,
            "kind": None if number % 5 else "fifth",
            "time": datetime.datetime(2020, 1, 1 + number % 28),
        }
        for number in range(200)
    ]
    path = save(tmp_path / "a", parquet(pa.Table.from_pylist(rows), row_group_size=20, **options))

    def records(**planned):
        corpus = open_corpus(path, ReadOptions("page.body"), piece_bytes=1500, **planned)
        return pa.Table.from_batches(corpus.documents([column])).to_pydict()

    # A column that was not planned for is read through the file's footer.
    assert records(columns=[column]) == records()
    assert records()["text"] == [row["page"]["body"] for row in rows if row["page"]]


def test_empty_row_groups_are_passed_over(tmp_path):
    table = pa.table({"text": ["a", "b"]})
    with pq.ParquetWriter(tmp_path / "a", table.schema) as writer:
        for part in (table[:0], table[:1], table[:0], table[1:], table[:0]):
            writer.write_table(part)
    assert texts_of(open_corpus(tmp_path / "a").pieces) == ["a", "b"]
