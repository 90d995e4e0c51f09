from itertools import accumulate

import pytest

from tests.lm.helpers import tiny
from thundertok.errors import ThunderTokError
from thundertok.lm.commands.pretraining import pretrain
from thundertok.lm.commands.tokenizing import tokenize
from thundertok.lm.data import byte_windows
from thundertok.lm.data.byte_windows import ByteWindows
from thundertok.lm.data.streams import SplitIds, TokenStream


@pytest.fixture(scope="module")
def streams(tokens, bpe_folder, corpus_files, tmp_path_factory):
    folder = str(tmp_path_factory.mktemp("bpe-tokens"))
    return TokenStream(tokens), tokenize(bpe_folder, corpus_files, folder, valid=corpus_files[2])


def windows_of(stream, size, longest=1000):
    return ByteWindows(stream, "train", stream.tokenizer().byte_lengths(), size, longest)


@pytest.mark.parametrize("size", [16, 301])
def test_a_row_holds_the_tokens_that_start_in_its_bytes(streams, monkeypatch, size):
    monkeypatch.setattr(byte_windows, "_BLOCK", 7)
    monkeypatch.setattr(byte_windows, "_READ", 700)
    counts = set()
    for stream in streams:
        rows, split = windows_of(stream, size), SplitIds(stream, "train")
        ids, lengths = split.read(0, len(split)).tolist(), stream.tokenizer().byte_lengths().clip(1).tolist()
        places = {}
        for place, start in enumerate(accumulate(lengths[id_] for id_ in ids[:-1]), 1):
            places.setdefault(start // size, []).append(place)
        for index in [*range(150), *range(0, len(rows), 97), len(rows) - 1]:
            wanted = places.get(index, [])
            assert [part.tolist() for part in rows[index]] == [
                [ids[at + n] for at in wanted] for n in (-1, 0)
            ]
        counts.add(len(rows))
    assert len(counts) == 1


def test_a_row_of_too_many_tokens_is_cut(streams):
    assert windows_of(streams[0], 300, 5)[3][1].tolist() == windows_of(streams[0], 300)[3][1][:5].tolist()


def test_steps_give_equal_bytes_and_tokens_give_equal_tokens(streams, tmp_path):
    def seen(**budget):
        config = tiny(window_bytes=200, sequence_length=200, micro_batch_size=8, **budget)
        folders = [f"{tmp_path}/{number}-{config.steps}" for number in range(2)]
        return [pretrain(s.folder.url, config, f).metrics[-1] for s, f in zip(streams, folders, strict=True)]

    ours, bpe = seen(steps=3)
    assert ours["bytes"] == pytest.approx(bpe["bytes"], rel=0.01)
    assert ours["bytes"] == pytest.approx(3 * 8 * 200, rel=0.03)
    assert ours["tokens"] < 0.9 * bpe["tokens"]
    assert ours["flops"] > 6 * ours["tokens"]
    ours, bpe = seen(steps=None, tokens=5000)
    assert ours["step"] > bpe["step"]
    assert [ours["tokens"], bpe["tokens"]] == pytest.approx([5300, 5300], rel=0.15)


def test_a_stream_shorter_than_a_window_is_refused(tokens, tmp_path):
    with pytest.raises(ThunderTokError, match="lower window_bytes"):
        pretrain(tokens, tiny(window_bytes=10**9), str(tmp_path))
