import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.lm.helpers import Notes
from tests.s3 import s3  # noqa: F401
from thundertok.baselines import load_tokenizer
from thundertok.corpus import ReadOptions
from thundertok.errors import ThunderTokError
from thundertok.lm.commands import tokenizing
from thundertok.lm.commands.tokenizing import tokenize
from thundertok.lm.data.batches import rows_of_step, shuffled
from thundertok.lm.data.streams import TokenStream, Windows

TEXTS = [f"Text {number} of the 서울 corpus spells <|endoftext|> out." for number in range(1500)]


def ids_of(stream, split):
    shards = [stream.folder.read(shard["name"]) for shard in stream.manifest[split]]
    return np.frombuffer(b"".join(shards), stream.manifest["dtype"])


def documents_of(stream, split):
    ids, tokenizer = ids_of(stream, split), stream.tokenizer().tokenizer
    return [tokenizer.decode(part[1:]) for part in np.split(ids, np.flatnonzero(ids == tokenizer.eos_id))[1:]]


@pytest.fixture
def files(tmp_path):
    paths = [tmp_path / f"{part}.jsonl" for part in range(3)]
    for part, path in enumerate(paths):
        path.write_text("".join(json.dumps({"text": text}) + "\n" for text in TEXTS[part::3]))
    return paths


@pytest.mark.parametrize("kind", ["trained_folder", "bpe_folder"])
def test_each_document_is_in_one_split_and_decodes_to_itself(kind, request, files, tmp_path):
    stream = tokenize(str(request.getfixturevalue(kind)), files, str(tmp_path / "out"))
    train, valid = documents_of(stream, "train"), documents_of(stream, "valid")
    assert sorted(train + valid) == sorted(TEXTS)
    assert 5 <= len(valid) <= 30
    assert stream.total("train", "bytes") == len("".join(train).encode())
    assert stream.tokenizer().byte_lengths()[ids_of(stream, "train")].sum() == stream.total("train", "bytes")


def test_a_validation_file_inside_the_corpus_is_not_trained_on(trained_folder, files, tmp_path):
    stream = tokenize(str(trained_folder), files, str(tmp_path / "out"), valid=files[1])
    assert documents_of(stream, "valid") == TEXTS[1::3]
    assert documents_of(stream, "train") == TEXTS[0::3] + TEXTS[2::3]


def test_a_repeated_command_encodes_only_the_missing_pieces(trained_folder, files, tmp_path, monkeypatch):
    whole = tokenize(str(trained_folder), files, str(tmp_path / "out"), workers=2)
    for name in ("tokens.json", "pieces/000001.json", "train/000001-0000.bin"):
        whole.folder.remove(name)
    encoded, encode = [], tokenizing._encode_piece
    monkeypatch.setattr(
        tokenizing, "_encode_piece", lambda *given: encoded.append(given[0]) or encode(*given)
    )
    again = tokenize(str(trained_folder), files, str(tmp_path / "out"), workers=1, progress=Notes())
    assert [task.number for task in encoded] == [1]
    assert again.manifest == whole.manifest


def test_a_folder_resumes_no_other_tokenizer_or_corpus(trained_folder, bpe_folder, files, tmp_path):
    output = str(tmp_path / "out")
    tokenize(str(trained_folder), files, output)
    with pytest.raises(ThunderTokError, match="holds another run: tokenizer was"):
        tokenize(bpe_folder, files, output)
    with pytest.raises(ThunderTokError, match=r"another run: \S+2.jsonl is gone"):
        tokenize(str(trained_folder), files[:2], output)
    with pytest.raises(ThunderTokError, match="holds other files"):
        tokenize(bpe_folder, files, str(trained_folder))


def test_bad_records_stop_the_run_or_are_counted(trained_folder, files, tmp_path):
    files[0].write_text(files[0].read_text() + "{broken\n")
    with pytest.raises(ThunderTokError, match="line 501"):
        tokenize(str(trained_folder), files, str(tmp_path / "a"))
    stream = tokenize(str(trained_folder), files, str(tmp_path / "a"), options=ReadOptions(on_error="skip"))
    assert stream.manifest["skipped"] == 1


def test_windows_cross_shards_alike_on_disk_and_in_object_storage(trained_folder, files, tmp_path, s3):
    local, remote = (
        tokenize(str(trained_folder), files, out) for out in (str(tmp_path / "out"), f"{s3}/out")
    )
    assert local.digest == remote.digest
    ids = ids_of(local, "train")
    for stream in (local, remote):
        stream.check_shards()
        windows = Windows(stream, "train", 5000)
        inputs, targets = (
            np.concatenate(part) for part in zip(*map(windows.__getitem__, range(len(windows))), strict=True)
        )
        assert len(ids) - 5000 <= len(inputs) < len(ids)
        assert (inputs == ids[: len(inputs)]).all()
        assert (targets == ids[1 : len(inputs) + 1]).all()


def test_a_damaged_or_newer_stream_is_named(tokens, tmp_path):
    folder = Path(shutil.copytree(tokens, tmp_path / "copy"))
    (folder / "train/000000-0000.bin").write_bytes(b"ab")
    with pytest.raises(ThunderTokError, match=r"000000-0000\.bin is missing or has the wrong size"):
        TokenStream(str(folder)).check_shards()
    (folder / "tokens.json").write_text('{"format": 2}')
    with pytest.raises(ThunderTokError, match="format 2 is unknown"):
        TokenStream(str(folder))


@pytest.mark.parametrize("count", [1, 2, 7, 64, 1000])
def test_every_pass_visits_every_row_once(count):
    for cycle in range(2):
        assert sorted(shuffled(cycle * count + at, count, 3) for at in range(count)) == list(range(count))


def test_the_order_changes_with_the_seed_and_the_pass():
    orders = {
        tuple(shuffled(start + at, 50, seed) for at in range(50)) for seed in (0, 1) for start in (0, 50)
    }
    assert len(orders) == 4


def test_the_ranks_divide_one_batch_whatever_their_number():
    whole = sorted(rows_of_step(5, 100, 12, 0, 0, 1))
    for workers in (2, 3, 12):
        assert (
            sorted(row for rank in range(workers) for row in rows_of_step(5, 100, 12, 0, rank, workers))
            == whole
        )


def test_a_foreign_prompt_backs_up_and_loses_no_byte(bpe_folder):
    tokenizer = load_tokenizer(bpe_folder)
    ids, pending = tokenizer.split_prompt("It is in th")
    assert (tokenizer.decode(ids), pending) == ("It is in", b" th")
    agreeing = [
        id_
        for id_ in range(tokenizer.vocab_size)
        if (token := tokenizer.id_to_bytes(id_)).startswith(pending) or pending.startswith(token)
    ]
    assert tokenizer.continuations(pending) == agreeing


def test_help_and_tokenize_load_neither_torch_nor_ray(trained_folder, files, tmp_path):
    script = """
import contextlib, sys
sys.modules["torch"] = sys.modules["ray"] = None
from thundertok.cli.main import main
for command in ("tokenize", "pretrain", "finetune", "adapt", "generate"):
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
assert main(["tokenize", *sys.argv[1:]]) == 0
assert main(["pretrain", "tokens", "--config", "llama-tiny", "--output", "out"]) == 1
"""
    flags = [trained_folder, files[0], "--output", tmp_path / "out"]
    result = subprocess.run([sys.executable, "-c", script, *flags], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stderr.endswith("needs the torch package. In the checkout, run: pip install '.[lm]'\n")


def test_a_data_set_is_validated_on_its_own_split(trained_folder, files, tmp_path):
    for file, name in zip(files, ("train", "validation", "test"), strict=True):
        file.rename(tmp_path / f"{name}.jsonl")
    for _ in range(2):  # The second time, the stream is inside the corpus.
        stream = tokenize(str(trained_folder), tmp_path, str(tmp_path / "out"))
        assert (documents_of(stream, "train"), documents_of(stream, "valid")) == (TEXTS[0::3], TEXTS[1::3])


def test_no_copy_of_a_validation_document_is_trained_on(trained_folder, files, tmp_path):
    (twin := tmp_path / "twin.txt").write_text("\n".join(TEXTS[1::3]))
    stream = tokenize(str(trained_folder), [files[0], twin], str(tmp_path / "out"), valid=files[1])
    assert documents_of(stream, "train") == TEXTS[0::3]


def test_a_long_document_is_encoded_in_blocks_to_the_same_ids(
    trained_folder, bpe_folder, tmp_path, monkeypatch
):
    for name in ("_BLOCK_BYTES", "_LONG_BYTES", "_MOST_FOREIGN_BYTES", "SHARD_TOKENS"):
        monkeypatch.setattr(tokenizing, name, 1001)
    texts = ["short", " ".join(TEXTS)]
    stream = tokenize(str(trained_folder), iter(texts), str(tmp_path / "a"), valid=iter(["held"]))
    tokenizer = stream.tokenizer().tokenizer
    assert list(ids_of(stream, "train")) == [
        i for t in texts for i in (tokenizer.eos_id, *tokenizer.encode(t))
    ]
    with pytest.raises(ThunderTokError, match="Split it into documents"):
        tokenize(str(bpe_folder), iter(texts), str(tmp_path / "b"), valid=iter(["held"]))
