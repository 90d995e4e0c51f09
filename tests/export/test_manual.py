import shutil
from pathlib import Path

from tests.test_docs import blocks, commands
from tests.tools import ROOT
from thundertok.cli.main import main


def test_the_examples_of_the_page_on_serving_run(tmp_path, monkeypatch, capsys):
    """On the model and the stream that the first release stored."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "tests/stored/model-1", "tuned")
    shutil.copytree(ROOT / "tests/stored/tokens-1", "tokens")
    Path("held-out.txt").write_text("The value of the expression is one of the names.\n")
    assert [main(arguments) for arguments in commands("docs/serving.md")] == [0] * 4
    exec(*blocks("docs/serving.md", "python"), {})
    assert capsys.readouterr().out.endswith(" 0.00% of the tokens differ\n")
    for name in ("tuned.Modelfile", "tuned-bytes/config.json", "tokens/megatron.json"):
        assert Path(name).exists()
