import datetime
import io
import pickle

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.corpus.helpers import noise, parquet, save, texts_of
from thundertok.corpus import ReadOptions, open_corpus
from thundertok.corpus.reading.formats import parquet as parquet_format
from thundertok.corpus.reading.packing import in_runs
from thundertok.training.workers.reading import deal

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
    ("options", "column"),
    [
        ({"compression": "lz4"}, "kind"),
        ({"use_dictionary": False, "data_page_version": "2.0", "data_page_size": 100}, "page.number"),
        (
            {"version": "1.0", "store_schema": False, "flavor": "spark", "use_compliant_nested_type": False},
            "tags",
        ),
        ({"write_page_index": True, "write_page_checksum": True}, "time"),
    ],
)
def test_every_writer_and_column_gives_the_same_here_and_from_a_server(tmp_path, server, options, column):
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

    def records(location):
        corpus = open_corpus(location, ReadOptions("page.body"), piece_bytes=1500)
        return pa.Table.from_batches(corpus.documents([column])).to_pydict()

    server.files["a"] = path.read_bytes()
    assert (found := records(path)) == records(f"{server.url}/a")
    kept = [row for row in rows if row["page"]]
    assert found["text"] == [row["page"]["body"] for row in kept]
    assert (
        found[column][3]
        == {"kind": None, "page.number": "4", "tags": '["a"]', "time": "2020-01-05 00:00:00.000000"}[column]
    )


def test_a_worker_fetches_the_footer_once_for_its_share_of_a_file(server):
    for name in "abcdefgh":
        server.files[name] = parquet({"text": LINES[:1600]}, row_group_size=100)
    pieces = open_corpus([f"{server.url}/{name}" for name in server.files], piece_bytes=210_000).pieces
    shares = deal(pieces, 2)
    assert len(pieces) == 128 and abs(len(shares[0]) - len(shares[1])) <= 4
    for share in shares:
        parquet_format._footer.cache_clear()
        server.forget()
        assert len(texts_of(share)) == 100 * len(share)
        assert len(server.requests) <= len(share) + 2 * 8
    assert [len(run) for run in in_runs(pieces[:20], 1 << 30)] == [16, 4]


def test_a_file_that_is_written_again_is_read_with_its_new_footer(server):
    for texts in (["a", "bb"], ["cc", "d"]):
        server.files["a"] = parquet(
            {"text": texts}, row_group_size=1, write_statistics=False, compression="none"
        )
        assert texts_of(open_corpus(f"{server.url}/a").pieces) == texts


def test_empty_row_groups_are_passed_over(tmp_path):
    table = pa.table({"text": ["a", "b"]})
    with pq.ParquetWriter(tmp_path / "a", table.schema) as writer:
        for part in (table[:0], table[:1], table[:0], table[1:], table[:0]):
            writer.write_table(part)
    assert texts_of(open_corpus(tmp_path / "a").pieces) == ["a", "b"]
