import pytest

from thundertok import ThunderTokError, Tokenizer
from thundertok.cli.main import main
from thundertok.cli.token_lists import read_token_list

LIST = ' of the\n서울 \n\n"):\\n"\n"quoted\n"a" and "b"\n'
TOKENS = [" of the", "서울 ", "):\n", '"quoted', '"a" and "b"']


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_list_reads_alike_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "list").write_text(LIST, encoding, newline=newline)
    assert read_token_list(str(tmp_path / "list")) == TOKENS


def test_a_list_that_cannot_be_read_is_named(tmp_path):
    with pytest.raises(ThunderTokError, match="list: No such file"):
        read_token_list(str(tmp_path / "list"))
    (tmp_path / "list").write_text("one\ncafé\n", "latin-1")
    with pytest.raises(ThunderTokError, match="list, line 2: not valid UTF-8"):
        read_token_list(str(tmp_path / "list"))
    (tmp_path / "list").write_text(LIST, "utf-16-le")
    with pytest.raises(ThunderTokError, match=r"list, line 1: .* Save the file as UTF-8"):
        read_token_list(str(tmp_path / "list"))


def test_the_flags_extend_a_tokenizer_with_and_without_tokens(
    corpus_files, trained, trained_folder, tmp_path, capsys
):
    def extended(name, *flags):
        command = [*corpus_files, "--base", trained_folder, "--vocab-size", 2100, "--output", tmp_path / name]
        assert main(["train", *map(str, [*command, *flags])]) == 0
        assert "2,100 ids" in capsys.readouterr().out
        return list(map(Tokenizer.load(tmp_path / name).id_to_token, range(2100)))

    first_new = extended("plain")[2000]
    (tmp_path / "required").write_text(" Thunder-Tok\n")
    (tmp_path / "banned").write_text(f"{first_new}\n", "utf-8")
    tokens = extended(
        "out", "--required-tokens", tmp_path / "required", "--banned-tokens", tmp_path / "banned"
    )
    assert tokens[:2000] == list(map(trained.id_to_token, range(2000)))
    assert " Thunder-Tok" in tokens
    assert first_new not in tokens
