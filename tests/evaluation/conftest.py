import pytest

from tests.evaluation.rows import ROWS, write_rows
from tests.lm.conftest import one_thread  # noqa: F401
from tests.lm.helpers import tiny
from tests.tools import paper
from thundertok import train


@pytest.fixture(scope="session")
def model(corpus_files, tmp_path_factory):
    """Made by `pretrain`, with a window of 64. It has multi-word tokens, but none goes on after a colon."""
    from thundertok.lm.commands.pretraining import pretrain
    from thundertok.lm.commands.tokenizing import tokenize

    tokenizer, tokens, folder = (str(tmp_path_factory.mktemp(name)) for name in ("paper", "tokens", "model"))
    train(corpus_files, paper(vocab_size=2000, banned_pattern="(?s):."), output=tokenizer, workers=1)
    tokenize(tokenizer, corpus_files, tokens, valid=corpus_files[2])
    pretrain(tokens, tiny(sequence_length=64, steps=4, checkpoint_every=4), folder)
    return folder


@pytest.fixture(scope="session")
def evaluated(model):
    from thundertok.evaluation.model import EvaluatedModel

    return EvaluatedModel(model, on_gpu=False)


@pytest.fixture(scope="session")
def data_dir(tmp_path_factory):
    return write_rows(tmp_path_factory.mktemp("benchmarks"), ROWS)


@pytest.fixture(scope="session")
def held_out(tmp_path_factory):
    """Documents in a file, and as a list. One is longer than the model's window."""
    texts = [
        "The value of the name is one of the objects. " * 25,
        "서울에 대한 책을 읽을 수 있다. It spells <|endoftext|> and stays text.\n\n",
        "x",
    ]
    folder = write_rows(tmp_path_factory.mktemp("held-out"), {"text": [{"text": text} for text in texts]})
    return f"{folder}/text.jsonl", texts
