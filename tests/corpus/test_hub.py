import gzip
import pickle

import fsspec
import pytest
from huggingface_hub import HfFileSystem, constants

from tests.corpus.helpers import json_lines, noise, parquet, read, texts_of
from tests.corpus.servers import Hub
from thundertok import ThunderTokError
from thundertok.corpus import open_corpus

DATA = "hf://datasets/owner/name"
LINES = noise(3000, 2000)
FILES = {
    ".gitattributes": b"*.gz filter=lfs",
    "README.md": b"# A data set",
    "loader.py": b"import datasets\n",
    "data/a é#.json.gz": gzip.compress(json_lines({"text": line} for line in LINES[:2000]).encode(), 1),
    "data/deep/b.parquet": parquet({"text": LINES[2000:]}, row_group_size=100),
}


@pytest.fixture
def hub(server, monkeypatch):
    server.files |= FILES
    with Hub(server) as hub:
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
        monkeypatch.setitem(fsspec.config.conf, "hf", {"endpoint": hub.url, "token": Hub.TOKEN})
        yield hub


def test_the_driver_lists_and_a_worker_asks_once_for_each_piece(hub):
    sent = pickle.dumps(open_corpus(DATA).pieces)
    HfFileSystem.clear_instance_cache()  # As in a new process.
    hub.forget()
    assert texts_of(pieces := pickle.loads(sent)) == LINES
    assert ["/resolve/" in path for path in hub.requests] == [True] * len(pieces) == [True, True]
    assert Hub.TOKEN.encode() not in sent and hub.cdn.authorizations == {None}


def test_the_loader_is_not_text_and_the_record_says_so(hub):
    hub.cdn.files = {"loader.py": FILES["loader.py"], "a.txt": b"words\n"}
    corpus = open_corpus(DATA)
    assert texts_of(corpus.pieces) == ["words\n"]
    assert [each["names"] for each in corpus.describe()["left_out"]] == [[f"{DATA}/loader.py"]]
    assert read(f"{DATA}/loader.py") == ["import datasets\n"]


def test_a_spent_allowance_is_waited_for_until_the_hub_resets_it(hub, pauses, caplog):
    pieces = open_corpus(f"{DATA}/data/**/*.parquet").pieces
    hub.now, hub.used["resolvers", 0] = 100, Hub.LIMITS["resolvers"]
    pauses.sleep = lambda seconds: setattr(hub, "now", hub.now + seconds)
    hub.forget()
    assert texts_of(pieces) == LINES[2000:]
    assert 300 <= hub.now <= 320 and len(hub.requests) == 2
    assert f"waiting 200 s to read {DATA}/data/deep/b.parquet" in caplog.text


def test_a_spent_allowance_for_listing_is_waited_for_too(hub, pauses):
    hub.used["api", 0] = Hub.LIMITS["api"]
    pauses.sleep = lambda seconds: setattr(hub, "now", hub.now + seconds)
    assert read(DATA) == LINES and hub.now >= 300


@pytest.mark.parametrize("is_named", [False, True])
def test_many_files_cost_a_request_a_page_to_list(hub, is_named):
    hub.cdn.files = {f"data/{number:03}.txt": b"words\n" for number in range(300)}
    corpus = open_corpus([f"{DATA}/{name}" for name in hub.cdn.files] if is_named else DATA)
    assert corpus.describe()["file_count"] == 300
    assert hub.used["api", 0] < 12 and hub.used["resolvers", 0] <= 32


def test_a_missing_folder_is_an_error(hub):
    with pytest.raises(ThunderTokError, match="no such file or folder"):
        open_corpus(f"{DATA}/other")
