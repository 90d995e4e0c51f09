"""What the tests of several folders share."""

import json
import os
import pty
import random
import subprocess
import sys
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st

from thundertok import Tokenizer, TrainConfig, demo
from thundertok.corpus import open_corpus
from thundertok.distributed.threads import ThreadCluster
from thundertok.storage import retrying
from thundertok.tokenizer.files import Contents
from thundertok.tokenizer.pretokenizer import Pretokenizer
from thundertok.tokenizer.vocabulary import Specials, Vocabulary
from thundertok.training.workers.shards import Shards
from thundertok.training.workers.team import Team
from thundertok.utils.progress import Progress

ROOT = Path(__file__).resolve().parents[1]
THUNDERTOK = [sys.executable, "-m", "thundertok"]
KOREAN = [
    "서울은 대한민국의 수도이다. 서울에 대한 책을 읽을 수 있다.\n",
    "부산에 대한 이야기를 들을 수 있다. 부산은 바다가 있는 도시이다.\n",
    "타투를 받는 동안, 아픈지 공을 몇번 세게 쥔다.\n",
]

# Every kind of character that the pre-tokenizer tells apart, and the spellings that must stay text.
TRICKY = [*"ab1٣!/. \n\r\t\0é서́　▁😀", "  ", "\r\n", " of", " the", "<0x41>", "<|unk|>", "<|endoftext|>"]
# Numbers, and what NFC composes, reorders or replaces.
TRICKIER = [*TRICKY, "<|unk0|>", "20", "345", "6789", *"e\u0323\u1109\u1165\u11ab\u212b\u0958\u0f73"]
trickier_texts = st.lists(st.sampled_from(TRICKIER), max_size=30).map("".join)
tricky_texts = st.lists(st.sampled_from(TRICKY), max_size=40).map("".join)
any_texts = st.lists(st.sampled_from(TRICKY) | st.text(st.characters(codec="utf-8")), max_size=20).map(
    "".join
)


def paper(**settings):
    return TrainConfig.load("paper", **settings)


def one_round(shards, config, seeds, log_probabilities, weights=None, sample=None):
    stage = "rounds", ""
    return shards.evaluate(seeds.strings, log_probabilities, config.score, weights, sample, stage).of_seeds()


def without_pauses(monkeypatch, attempts):
    monkeypatch.setattr(retrying, "LONGEST_PAUSE", 0)
    monkeypatch.setattr(retrying, "OUTAGE_SECONDS", 0)
    monkeypatch.setattr(retrying, "ATTEMPTS", attempts)


class StopAt(Progress):
    def __init__(self, stage, visit=1):
        super().__init__()
        self.at, self.left = stage, visit

    def begin(self, name, detail):
        self.left -= name == self.at
        if not self.left:
            raise KeyboardInterrupt


class Bilingual:
    """Two files: English, which gains much from phrases, and a made-up language that has no spaces."""

    def __init__(self, folder):
        rng = random.Random(0)
        words = [
            "".join(map(chr, rng.choices(range(0x4E00, 0x4E60), k=rng.randint(2, 3)))) for _ in range(3000)
        ]
        often = [1 / (rank + 5) for rank in range(len(words))]
        spaceless = ["".join(rng.choices(words, often, k=30)) + "。\n" for _ in range(500)]
        self.texts = {"en": list(demo.paragraphs()), "zh": spaceless}
        self.files = [folder / f"{language}.jsonl" for language in self.texts]
        for file, texts in zip(self.files, self.texts.values(), strict=True):
            file.write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))


def run_cli(*arguments, stdin=b"", **options):
    return subprocess.run([*THUNDERTOK, *map(str, arguments)], input=stdin, capture_output=True, **options)


def run_on_terminal(*arguments):
    """What the command writes to a terminal."""
    ours, theirs = pty.openpty()
    environment = {name: value for name, value in os.environ.items() if name != "NO_COLOR"} | {
        "TERM": "xterm"
    }
    screen = b""
    with subprocess.Popen([*THUNDERTOK, *map(str, arguments)], stdout=theirs, stderr=theirs, env=environment):
        os.close(theirs)
        with suppress(OSError):  # How Linux reports the end.
            while block := os.read(ours, 1 << 16):
                screen += block
    os.close(ours)
    return screen.decode()


def tokenizer_of(scores, byte_level=False, specials=(), pretokenizer=Pretokenizer()):  # noqa: B008
    """A tokenizer with these tokens and log-probabilities."""
    tokens = [token if isinstance(token, bytes) else token.encode() for token in scores]
    fixed = np.array([round(score * 256) for score in scores.values()], np.int32)
    return Tokenizer(
        Contents(Vocabulary.of(tokens, fixed, byte_level, pretokenizer), Specials(tuple(specials)))
    )


@contextmanager
def shards_of(corpus, config, workers=1, shards=None):
    corpus = iter(corpus) if isinstance(corpus, list) else corpus
    with open_corpus(corpus) as source, closing(Team(ThreadCluster(workers), config, workers, None)) as team:
        team.form()
        yield Shards(team, source, config, shards, None, Progress())


def as_pairs(counted):
    return list(zip(counted.strings.to_arrow().to_pylist(), counted.counts.tolist(), strict=True))


def as_they_do(tokenizer, text, allowed="all"):
    """Our ids, after the BOS token that other programs put before a text."""
    return [tokenizer.bos_id] * tokenizer.adds_bos + tokenizer.encode(text, allowed_special=allowed)


def output_of(folder):
    return (Path(folder) / "tokenizer.json").read_bytes()


def ids_in_tokenizers_1(folder, texts):
    python = ROOT / ".venv-tokenizers1/bin/python"
    if not python.exists():
        pytest.skip("tokenizers 1.0 is not installed; `make test` gives it an environment of its own")
    program = """if True:
        import json, sys, tokenizers
        assert tokenizers.__version__.startswith("1.")
        peer = tokenizers.Tokenizer.from_file(sys.argv[1]).compile()
        print(json.dumps([peer.encode(text).ids for text in json.load(sys.stdin)]))
    """
    command = [python, "-c", program, folder / "tokenizer.json"]
    result = subprocess.run(command, input=json.dumps(texts), capture_output=True, text=True)
    if result.returncode:
        raise RuntimeError(result.stderr)
    return json.loads(result.stdout)
