import re
import shlex
import subprocess
import sys

import pytest

from tests.tools import THUNDERTOK, TRICKY, run_cli, run_on_terminal
from thundertok import demo
from thundertok.cli import pipes
from thundertok.cli.main import main

TEXT = "\ufeff" + "".join(TRICKY) + demo.SENTENCE


def without_notice(log):
    """Its lines, but for that of a machine's first run."""
    return [line for line in log.splitlines() if not line.startswith("compiling kernels")]


@pytest.mark.slow
def test_decode_gives_back_the_bytes_that_encode_read(trained_folder, trained):
    ids = run_cli("encode", trained_folder, stdin=TEXT.encode()).stdout
    assert ids.decode() == " ".join(map(str, trained.encode(TEXT))) + "\n"
    assert run_cli("decode", trained_folder, stdin=ids).stdout == TEXT.encode()


@pytest.mark.parametrize("block_bytes", [1, 7])
@pytest.mark.parametrize("text", [TEXT, ""])
def test_blocks_may_end_anywhere(
    trained_folder, trained, tmp_path, monkeypatch, capsysbinary, block_bytes, text
):
    monkeypatch.setattr(pipes, "_BLOCK_BYTES", block_bytes)
    (tmp_path / "text").write_bytes(text.encode())
    main(["encode", str(trained_folder), str(tmp_path / "text")])
    ids = capsysbinary.readouterr().out
    assert list(map(int, ids.split())) == trained.encode(text)
    (tmp_path / "ids").write_bytes(b"\xef\xbb\xbf" + ids.replace(b" ", b"\r\n"))
    main(["decode", str(trained_folder), str(tmp_path / "ids")])
    assert capsysbinary.readouterr().out == text.encode()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize(
    ("command", "unit"),
    [("encode", demo.SENTENCE + "\n"), ("encode", demo.SENTENCE + " "), ("decode", "300 1000 ")],
)
def test_memory_does_not_grow_with_the_input(trained_folder, command, unit):
    program = (
        "import sys; from thundertok.cli.main import main; main(sys.argv[1:]);"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0], file=sys.stderr)"
    )

    def peak_kilobytes(size):
        data = unit.encode() * (size // len(unit))
        arguments = [sys.executable, "-c", program, command, trained_folder]
        result = subprocess.run(arguments, input=data, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        return int(result.stderr.splitlines()[-1])

    assert peak_kilobytes(2_000_000) + 15_000 > peak_kilobytes(40_000_000)


def test_a_reader_that_leaves_early_causes_no_noise(trained_folder, corpus_files):
    encode = shlex.join([*THUNDERTOK, "encode", str(trained_folder)])
    result = subprocess.run(
        f"yes 'some text' | {encode} | head -c 10", shell=True, capture_output=True, timeout=300
    )
    assert (len(result.stdout), without_notice(result.stderr.decode())) == (10, [])


@pytest.mark.parametrize(
    ("command", "content", "message"),
    [
        ("encode", b"fine\ncaf\xe9\n", "input, line 2: not valid UTF-8 (byte 0xE9)"),
        ("encode", b"cut \xec\x84", "line 1: not valid UTF-8"),
        ("encode", "text".encode("utf-16"), "iconv -f utf-16"),
        ("encode", None, "input: No such file"),
        ("decode", b"1 2 x3", "item 3: 'x3' is not an id"),
        ("decode", b"1 -2", "item 2: '-2' is not an id"),
        ("decode", b"5 2000", "item 2: id 2000 is out of range (0 to 1999)"),
        ("decode", b"9" * 5000, "item 1: '9999"),
    ],
)
def test_bad_input_is_named(trained_folder, tmp_path, capsys, command, content, message):
    if content:
        (tmp_path / "input").write_bytes(content)
    assert main([command, str(trained_folder), str(tmp_path / "input")]) == 1
    (line,) = without_notice(capsys.readouterr().err)
    assert message in line


def test_show_separates_tokens_and_keeps_text_as_text(trained_folder, trained, capsys):
    main(["show", str(trained_folder), "one of the \x1b[2J|\nᚠ"])
    tokens, ids, _ = capsys.readouterr().out.splitlines()
    assert tokens.replace("|", "") == r"one of the <U+001B>[2J\\n<0xE1><0x9A><0xA0>"
    assert trained.decode(map(int, ids.split())) == "one of the \x1b[2J|\nᚠ"


def test_show_colours_tokens_on_a_terminal(trained_folder, trained):
    screen = run_on_terminal("show", trained_folder, demo.SENTENCE)
    coloured = re.findall(r"\x1b\[38;[\d;]+m(.*?)\x1b\[0m", screen)
    assert ("".join(coloured), len(coloured)) == (demo.SENTENCE, trained.count(demo.SENTENCE))


def test_inspect_accounts_for_every_id(trained_folder, trained, capsys):
    main(["inspect", str(trained_folder)])
    _, kinds, _, scripts = capsys.readouterr().out.split("\n\n")
    counts = {row[:22].strip(): int(row[22:31].replace(",", "")) for row in kinds.splitlines()[1:]}
    assert sum(counts.values()) == 2000
    assert (counts["bytes"], counts["special"]) == (256, 1)
    assert counts["multi-word"] == sum(len(trained.id_to_bytes(id_).split()) > 1 for id_ in range(2000))
    assert "hangul" in scripts
