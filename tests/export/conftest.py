from functools import cache

import pytest

from tests.export.helpers import CORPUS, SPECIALS, general, save_model
from tests.tools import paper
from thundertok import TrainConfig, train

_SMALL = {"vocab_size": 900, "seeds": 20_000}
_RECIPES = {
    "paper": lambda: paper(**_SMALL),
    "general": lambda: general(required_tokens=["가나다 abc"], **SPECIALS),
    "right": lambda: general(digits="right"),
    "single": lambda: general(digits="single", whole_runs="", vocab_size=900),
    "nfc": lambda: TrainConfig(normalization="nfc", **_SMALL),
    "partial": lambda: paper(partial_characters="isolated", **_SMALL, **SPECIALS),
}


@pytest.fixture(scope="session")
def tokenizer_named(tmp_path_factory):
    """Gives the folder of a recipe's tokenizer. "extended" is trained on top of "general"."""

    @cache
    def folder_of(name):
        folder = tmp_path_factory.mktemp(name)
        if name == "extended":
            config = TrainConfig(base=folder_of("general"), special_tokens=["<|new|>"], vocab_size=2520)
            train(iter(["Der Wert des Ausdrucks ist größer als null.\n"] * 9 + CORPUS), config, output=folder)
        else:
            train(iter(CORPUS), _RECIPES[name](), output=folder, workers=1)
        return folder

    return folder_of


@pytest.fixture(scope="session")
def model_folder(tokenizer_named, tmp_path_factory):
    return save_model(tokenizer_named("general"), tmp_path_factory.mktemp("model") / "model")
