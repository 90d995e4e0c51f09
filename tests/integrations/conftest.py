import pytest

from tests.tools import paper
from thundertok import TrainConfig, train

SPECIALS = {"bos_token": "<s>", "pad_token": "[PAD]", "reserved_tokens": 1, "chat_template": "chatml"}


@pytest.fixture(scope="session")
def folders(corpus_files, tmp_path_factory):
    """A small tokenizer of each form. The last has its special tokens among the learned ones."""
    root, small = tmp_path_factory.mktemp("forms"), {"seeds": 5000, **SPECIALS}
    configs = {
        "paper": paper(vocab_size=700, **small),
        "byte level": paper(vocab_size=700, partial_characters="isolated", **small),
        "general": TrainConfig(vocab_size=2300, digits="left", normalization="nfc", **small),
        "extended": TrainConfig(vocab_size=760, base=root / "paper", special_tokens=["<|new|>"]),
    }
    for name, config in configs.items():
        train(corpus_files[0], config, output=root / name, workers=1)
    return {name: root / name for name in configs}


@pytest.fixture(scope="session", params=["paper", "byte level", "general", "extended"])
def folder(request, folders):
    return folders[request.param]
