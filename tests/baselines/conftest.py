import random

import pytest

from thundertok.baselines import train_baseline

KINDS = ["bpe", "unigram", "superbpe", "bpe-mecab"]
PHRASES = [
    "the cat", "of the", "in the garden", "was sleeping", "note: see", "it's", "McDonald's", "a b c d e f",
    "1984", "학생은", "학교에", "갑니다.", "공을 세게", "받는 동안", "voilà !",
    "\tindented", "one\n\ntwo", "▁marked", "nul\0",
]  # fmt: skip


@pytest.fixture(scope="session")
def documents():
    rng = random.Random(0)
    rare = ["".join(rng.choices("etaoinshrdlu", k=rng.randint(3, 8))) for _ in range(300)]
    return [" ".join(rng.choice(rng.choice([PHRASES, rare])) for _ in range(40)) for _ in range(150)]


@pytest.fixture(scope="session")
def folders(documents, tmp_path_factory):
    root = tmp_path_factory.mktemp("baselines")
    for kind in KINDS:
        train_baseline(kind, iter(documents), root / kind, 600)
    return {kind: root / kind for kind in KINDS}


@pytest.fixture(scope="session", params=KINDS)
def kind(request):
    return request.param
