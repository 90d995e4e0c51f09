import pandas as pd
import pytest
import ray
import ray.data

from thundertok import ThunderTokError
from thundertok.corpus import Tally, open_corpus
from thundertok.distributed.local import local_cluster

TEXTS = [f"document {number}" for number in range(300)]


@pytest.fixture(scope="module", autouse=True)
def cluster():
    with local_cluster(cpus_per_node=1) as cluster:
        ray.init(address=cluster.address)
        yield


def test_workers_read_the_blocks_of_a_dataset():
    dataset = ray.data.from_items([{"text": text} for text in [None, *TEXTS]], override_num_blocks=3)
    corpus = open_corpus(dataset, piece_bytes=1000)
    read = ray.remote(lambda piece: [text for batch in piece.read(Tally()) for text in batch.to_pylist()])
    assert len(corpus.pieces) > 3
    assert [text for texts in ray.get(list(map(read.remote, corpus.pieces))) for text in texts] == TEXTS

    other_layout = ray.data.from_pandas(pd.DataFrame({"text": TEXTS[::-1]}))
    assert open_corpus(other_layout).fingerprint() == corpus.fingerprint()


def test_a_missing_field_is_one_line():
    with pytest.raises(ThunderTokError, match=r'^the Ray Dataset: no field "text" \(found: body\)[^\n]*$'):
        open_corpus(ray.data.from_items([{"body": "a"}]))
