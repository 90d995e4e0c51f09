"""A folder is read as its own tools read it."""

import json
import shutil
import subprocess

import pyarrow as pa
import pytest

from tests.corpus.helpers import json_lines, parquet, read, save
from tests.tools import paper
from thundertok import ThunderTokError, train
from thundertok.cli.main import main
from thundertok.corpus import open_corpus
from thundertok.corpus.finding.inventory import summary_of


def with_files(folder, *names):
    """Each holds its own name."""
    for name in names:
        is_parquet = name.endswith(".parquet")
        save(folder / name, parquet({"text": [name]}) if is_parquet else json_lines([{"text": name}]))
    return folder


@pytest.mark.parametrize(
    ("trained", "valid", "others"),
    [
        (["train.jsonl"], ["validation.jsonl"], ["test.jsonl"]),
        (["data/train-00000-of-00001.parquet"], ["data/dev-00000-of-00001.parquet"], ["data/test_0.parquet"]),
        (["Train/a.jsonl", "Train/test-pilots.jsonl"], ["Val/a.jsonl"], ["Test/a.jsonl"]),
        (["en/wiki.train.jsonl", "ko/wiki.train.jsonl"], ["en/wiki.valid.jsonl"], ["ko/wiki.test.jsonl"]),
        (["train.parquet"], [], ["train.jsonl"]),
        (["contest.jsonl", "developer.jsonl", "train.jsonl"], [], []),
        (["a.jsonl", "test.jsonl"], [], []),
    ],
)
def test_a_data_set_gives_its_training_split_once(tmp_path, trained, valid, others):
    assert read(with_files(tmp_path, *trained, *valid, *others)) == trained
    assert open_corpus(tmp_path).validation == [str(tmp_path / name) for name in valid]
    for name in valid + others:
        assert read(tmp_path / name) == [name]


def test_a_saved_data_set_gives_its_training_split_and_says_so(tmp_path):
    datasets = pytest.importorskip("datasets")
    splits = {name: datasets.Dataset.from_dict({"text": [name]}) for name in ("train", "validation", "test")}
    datasets.DatasetDict(splits).save_to_disk(tmp_path)
    assert (read(tmp_path), read(tmp_path / "test")) == (["train"], ["test"])
    summary = summary_of(open_corpus(tmp_path).describe())
    assert summary.startswith("1 read") and "1 (a test split)" in summary and "1 (the validation" in summary


def test_of_a_cards_configs_the_default_is_read_and_none_is_guessed(tmp_path):
    with_files(tmp_path, "all/a.parquet", "all/b.parquet", "small/a.parquet")
    splits = [{"split": "train", "path": "all/a*"}, {"split": "test", "path": ["all/b*"]}]
    configs = [
        {"config_name": "small", "data_files": "small/*"},
        {"config_name": "all", "data_files": splits},
    ]
    save(tmp_path / "README.md", f"---\nconfigs: {json.dumps(configs)}\n---\nWords.")
    with pytest.raises(ThunderTokError, match=r"2 configs \(small, all\) and no default"):
        read(tmp_path)
    assert read(tmp_path / "small") == ["small/a.parquet"]
    configs[1]["default"] = True
    save(tmp_path / "README.md", f"---\r\nconfigs: {json.dumps(configs)}\r\n---\r\nWords.")
    assert read(tmp_path) == ["all/a.parquet"]


@pytest.fixture
def checkout(tmp_path):
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    names = "a.py secret.py build/b.py src/c.py src/d.gen.py src/keep.gen.py src/build.py src/deep/e.py"
    for name in [*names.split(), "src/deep/f.py", "forced.gen.py", "private.py", "[x].py", "f.py"]:
        save(tmp_path / name, name)
    save(tmp_path / ".gitignore", "/secret.py\r\nbuild/\r\n*.gen.py\r\n!build/b.py\r\n\\[x].py\r\n")
    save(tmp_path / "src/.gitignore", "!keep.gen.py\ndeep/f.py\n")
    subprocess.run(["git", "init", "-q", tmp_path], check=True)
    save(tmp_path / ".git/info/exclude", "private.py\n")
    subprocess.run(["git", "-C", tmp_path, "add", "-f", "forced.gen.py"], check=True)
    return tmp_path


@pytest.mark.parametrize("inside", ["", "src/", "src/deep/"])
def test_a_checkout_gives_what_git_tracks_or_would_track(checkout, inside, caplog):
    command = ["git", "-C", checkout, "ls-files", "-co", "--exclude-standard", f"{inside}*.py"]
    tracked = sorted(subprocess.check_output(command, text=True).split())
    assert read(checkout / inside) == read(f"{checkout}/{inside}**/*.py") == tracked
    assert read(checkout / inside, whole_files=True) == tracked
    assert "ignored by git" in caplog.text


def test_what_git_ignores_is_read_if_it_is_named(checkout):
    assert read([checkout / "build", checkout / "secret.py"]) == ["build/b.py", "secret.py"]


@pytest.mark.parametrize("name", ["a.py", "a.md", "a.HTML", "a.rs"])
def test_source_is_a_document_and_a_table_beside_it_is_rows(tmp_path, name):
    files = [save(tmp_path / name, "one\n\n  two"), save(tmp_path / "b.csv", "id,text\n1,x\n2,y\n")]
    assert read(files) == read(files, whole_files=True) == ["one\n\n  two", "x", "y"]


def test_a_delta_table_gives_its_current_version(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    rows = pa.table({"text": ["kept", "deleted", "other"], "part": ["a b", "a b", "c"]})
    deltalake.write_deltalake(table := tmp_path / "table", rows, partition_by="part")
    deltalake.DeltaTable(table).create_checkpoint()
    deltalake.DeltaTable(table).delete("text = 'deleted'")
    assert read(table) == read(tmp_path) == read(f"{table}/*/*.parquet") == ["kept", "other"]
    assert read(min(table.glob("part=*"))) == ["kept"]
    shutil.rmtree(table / "part=c")
    with pytest.raises(ThunderTokError, match="Delta table lacks its file part=c"):
        read(table)


@pytest.mark.parametrize(
    ("name", "kind"),
    [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/a", "Hudi"), (f"_delta_log/{0:020}.json", "Delta")],
)
def test_a_table_whose_version_cannot_be_told_is_refused(tmp_path, name, kind):
    save(with_files(tmp_path, "data/a.parquet") / name, "{")
    with pytest.raises(ThunderTokError, match=kind):
        read(tmp_path)


def test_our_own_folders_are_never_corpus(tmp_path, corpus_files):
    shutil.copy(corpus_files[0], tmp_path)
    before, config = read(tmp_path), paper(vocab_size=400, seeds=300)
    for _ in range(2):
        tokenizer = train(tmp_path, config, work_dir=tmp_path / "work", workers=1)
        tokenizer.save(tmp_path / "out")
        tokenizer.save(tmp_path)
        assert not main(["export", f"{tmp_path}/out", "--format", "byte-level", "--output", f"{tmp_path}/js"])
        assert read(tmp_path) == read(f"{tmp_path}/**") == before
