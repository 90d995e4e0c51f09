import json
import random

import pytest
from tokenizers import Tokenizer, decoders, models

from thundertok.baselines import train_baseline

HOSTILE = ["</script>", "<img src=x onerror=window.hacked=1>", "<!--", "{{ 7*7 }}", "[bold]x[/]", "\x1b[31m"]


@pytest.fixture(scope="session")
def hostile():
    return HOSTILE


@pytest.fixture(scope="session")
def write_corpus(tmp_path_factory):
    def write(records, name="corpus.jsonl"):
        path = tmp_path_factory.mktemp("corpus") / name
        path.write_text("".join(json.dumps(record) + "\n" for record in records))
        return path

    return write


@pytest.fixture(scope="session")
def write_tokenizer(tmp_path_factory):
    """A tokenizer of the 256 bytes and the given pieces, which takes as few tokens as it can."""

    def write(name, pieces):
        vocab = ["<unk>", *(f"<0x{byte:02X}>" for byte in range(256)), *pieces]
        tokenizer = Tokenizer(models.Unigram([(piece, -1.0) for piece in vocab], 0, byte_fallback=True))
        tokenizer.decoder = decoders.Sequence([decoders.ByteFallback(), decoders.Fuse()])
        folder = tmp_path_factory.mktemp("tokenizer") / name
        folder.mkdir()
        tokenizer.save(str(folder / "tokenizer.json"))
        return folder

    return write


@pytest.fixture(scope="session")
def records():
    rng = random.Random(0)
    words = ["".join(rng.choices("etaoinshr", k=rng.randint(2, 7))) for _ in range(200)] + ["of the"] * 30
    return [
        {
            "text": " ".join(rng.choices(words, k=rng.randint(12, 60))),
            "source": "ab"[i % 2],
            "lang": f"l{i % 3}",
        }
        for i in range(120)
    ]


@pytest.fixture(scope="session")
def corpus(write_corpus, records):
    return write_corpus(records)


@pytest.fixture(scope="session")
def trained(corpus, tmp_path_factory):
    root = tmp_path_factory.mktemp("trained")
    for kind, size in [("bpe", 300), ("bpe", 500), ("superbpe", 500)]:
        train_baseline(kind, corpus, root / f"{kind}-{size}", size)
    return sorted(root.iterdir())
