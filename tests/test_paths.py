"""Nothing is read, removed or overwritten but what was named."""

import os
import subprocess
import sys

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from tests.corpus.helpers import save
from tests.s3 import s3  # noqa: F401
from tests.tools import run_cli
from thundertok import ThunderTokError
from thundertok.corpus.finding.files import find_files
from thundertok.lm.data.streams import TokenStream
from thundertok.storage import Folder
from thundertok.storage.records import check_resumable


@pytest.fixture(params=["local", "memory", "s3"])
def top(request, tmp_path):
    if request.param == "s3":
        return Folder(request.getfixturevalue("s3")) / tmp_path.name
    return Folder(f"{'memory:/' * (request.param == 'memory')}{tmp_path}")


@pytest.mark.parametrize("name", ["run[1]", "run*", "run?", "run[!2]"])
def test_a_path_is_never_a_glob(top, name):
    ours, theirs = top / name, top / "run1"
    for folder in (theirs, ours):
        folder.write("step/a", folder.url.encode())
        folder.publish({"b": folder.url.encode()})
    ours.publish({"b": b"new"})
    ours.remove("step")
    assert (ours.names(), ours.read("b")) == (["b"], b"new")
    assert theirs.read("step/a") == theirs.read("b") == theirs.url.encode()


def test_the_next_run_removes_the_drafts_of_one_that_was_killed(top):
    draft = f".thundertok-{'0' * 32}"
    for name in (draft, f"round/{draft}/a", ".thundertok-notes"):
        top.write(name, b"half")
    top.write("run.json", b'{"format": 1, "command": "tokenize"}')
    assert check_resumable(top, {"command": "tokenize"})
    assert not top.exists(draft) and not top.exists(f"round/{draft}/a") and top.exists(".thundertok-notes")


def test_a_shared_folder_keeps_the_draft_of_a_run_that_is_alive(tmp_path):
    dead, alive = (save(tmp_path / f".thundertok-{id_}-{'0' * 32}", "") for id_ in (1 << 23, os.getpid()))
    Folder(str(tmp_path)).publish({"a": b""})
    assert (dead.exists(), alive.exists()) == (False, True)


def test_a_listed_file_keeps_the_host_of_its_url():
    class LikeAzure(MemoryFileSystem):
        protocol = "hosted"

        @classmethod
        def _strip_protocol(cls, path):
            return "/" + path.removeprefix("hosted://").replace("@account.example", "").strip("/")

    fsspec.register_implementation("hosted", LikeAzure, clobber=True)
    LikeAzure().pipe_file("/data/corpus/deep/a.txt", b"a")
    for rest in ("", "/corpus", "/corpus/*/*.txt"):
        (file,) = find_files([f"hosted://data@account.example{rest}"])
        assert file.url == "hosted://data@account.example/corpus/deep/a.txt"


@pytest.mark.parametrize("use", [Folder.check_writable, lambda folder: folder.write("a", b""), TokenStream])
def test_the_hub_is_refused_as_an_output_and_a_token_stream(use):
    with pytest.raises(ThunderTokError, match=r"`hf (upload|download)`"):
        use(Folder("hf://datasets/owner/name"))


def test_a_files_name_puts_no_escape_code_on_the_terminal(tmp_path):
    save(tmp_path / "in/\x1b]0;title\x07\x1b[2J.jsonl", '{"text": "a"}\n{')
    result = run_cli("train", tmp_path / "in", "--output", tmp_path / "out")
    assert result.returncode and b"title" in result.stderr and not set(result.stderr) & set(b"\x1b\x07")


def test_encoding_needs_no_module_of_unix(trained_folder):
    program = f"""if True:
        import subprocess, sys
        sys.modules.update(dict.fromkeys(["resource", "fcntl", "termios", "pwd", "grp"]))
        from thundertok import Tokenizer
        tokenizer = Tokenizer.load({str(trained_folder)!r})
        print(tokenizer.decode(tokenizer.encode("of the")))
    """
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "of the\n"
