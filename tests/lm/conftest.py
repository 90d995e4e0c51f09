import pytest

from tests.lm.helpers import tiny
from thundertok import train
from thundertok.baselines import train_baseline
from thundertok.lm.commands.tokenizing import tokenize


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """The models are too small to share out, and idle threads would spin."""
    import torch

    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def tokens(trained_folder, corpus_files, tmp_path_factory):
    folder = str(tmp_path_factory.mktemp("tokens"))
    tokenize(str(trained_folder), corpus_files, folder, valid=corpus_files[2])
    return folder


@pytest.fixture(scope="session")
def chatml_folder(corpus_files, tmp_path_factory):
    from thundertok import TrainConfig

    folder = tmp_path_factory.mktemp("chatml")
    train(corpus_files[0], TrainConfig(vocab_size=707, chat_template="chatml"), output=folder, workers=1)
    return str(folder)


@pytest.fixture(scope="session")
def bpe_folder(corpus_files, tmp_path_factory):
    folder = str(tmp_path_factory.mktemp("bpe"))
    train_baseline("bpe", corpus_files[0], folder, 600)
    return folder


@pytest.fixture(scope="session")
def pretrained(tokens, tmp_path_factory):
    """One worker at ZeRO 1, unbroken: what every other way to run must match."""
    from thundertok.lm.commands.pretraining import pretrain

    folder = str(tmp_path_factory.mktemp("pretrained"))
    pretrain(tokens, tiny(), folder)
    return folder
