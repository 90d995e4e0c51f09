"""All that is known of earlier formats. A record is brought to today's form as it is read.

The tables are history, so they do not follow a default that changes. A new key of a config is added to them,
with the value that does what releases did without it.
"""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Any

from thundertok.storage.file import File

Record = dict[str, Any]

# fmt: off
RECIPE: Record = {
    "vocab_size": 128_000, "cuts": "paper", "digits": "learned", "normalization": "none",
    "split_sentences": False, "seeds": 1_000_000, "min_count": 2, "min_places": 1, "drop_secrets": False,
    "max_token_characters": 16, "max_token_bytes": 127, "partial_characters": "none", "phrases": "words",
    "punctuation": "anywhere", "score": "entropy", "prune_percent": 25.0, "token_cost": 0.0,
    "score_scale": 1.0, "whole_runs": "", "required_tokens": [], "banned_tokens": [], "banned_pattern": None,
    "base": None, "balance": False, "balance_by": None, "balance_percent": 3.5, "sample_documents": None,
    "sample_bytes": None, "sample_percent": None, "seed": 0, "bos_token": None, "eos_token": "<|endoftext|>",
    "pad_token": None, "special_tokens": [], "added_tokens": [], "reserved_tokens": 0, "chat_template": None,
    "shortcuts": False,
}
_LOOP: Record = {
    "optimizer": "adamw", "muon_learning_rate": 0.02, "embedding_learning_rate": None,
    "head_learning_rate": None, "schedule": "cosine", "decay_share": 1.0, "window_bytes": None,
    "composed_embeddings": False, "embedding_std": None, "zero_outputs": False, "word_credit": False,
}
# fmt: on
_READING: Record = {"whole_files": False}
# The cut after newlines in tokenizers of versions 1 and 2, by pattern and behaviour, and today's pattern.
_SPLITS = {(r"\n+", "MergedWithPrevious"): r"[^\n]+\n*|\n+", (r"[^\n]*\n", "Isolated"): r"[^\n]+\n?|\n"}
_MARK = re.compile(r"(?P<size>\w+) bytes, version (?P<version>.*?), (?P<rest>weight .*)")
_READ_AS_IN_VERSION_2 = re.compile(
    r"^the (iterable|Ray Dataset)$|[.](jsonl?|parquet|arrow|wet)([.](gz|zst))?$"
)
_ONCE_CORPUS = re.compile(r"(?i)[.](paths|pyc?|ipynb|sh|ya?ml|toml|png|jpe?g|svg|gif)([.]\w+)?$")


def tokenizer(document: Record) -> Record:
    """A tokenizer.json with the same cuts, as they are spelled today."""

    def respelled(step: Record) -> Record:
        pattern = _SPLITS.get((step.get("pattern", {}).get("Regex"), step.get("behavior", "")))
        return step | {"pattern": {"Regex": pattern}, "behavior": "Isolated"} if pattern else step

    sequence = document.get("pre_tokenizer") or {}
    steps = list(map(respelled, sequence.get("pretokenizers", [])))
    return document | {"pre_tokenizer": sequence | {"pretokenizers": steps}} if steps else document


def training(record: Record) -> Record:
    """A tokenizer's training.json."""
    implied = {"corpus": _READING} | ({"config": RECIPE} if record.get("algorithm") == "thundertok" else {})
    keys = [key for key in implied if isinstance(record.get(key), dict)]
    return record | {key: record[key] | implied[key] | record[key] for key in keys}  # In the stored order.


def run(stored: Record, today: Record) -> Record:
    """The run.json of any folder. `today` is that of the run which wants to go on there."""
    is_work = "command" not in stored
    implied = {"config": RECIPE if is_work else _LOOP, "reading": _READING}
    sections = {
        key: _filled(stored[key], implied[key], today.get(key, {})) for key in implied if key in stored
    }
    # Before there were samples by percent, scripts beside data were corpus.
    had_scripts = "sample_percent" not in stored.get("config", {}) if is_work else stored["format"] == 1
    for key in {"corpus", "valid"} & stored.keys() & today.keys():
        now = today[key]
        sections[key] = {
            name: now[name] if name in now and _is_same_file(name, mark, now[name]) else mark
            for name, mark in stored[key].items()
            if name in now or not (had_scripts and _ONCE_CORPUS.search(name))
        }
    return stored | sections


def begun_with(stored: Record) -> Record:
    """The settings that a work folder's run keeps, though today's config implies others."""
    config = stored.get("config", {})
    had_no_tags = config.get("chat_template") == "chatml" and not config.get("added_tokens")
    return ({"added_tokens": ()} if had_no_tags else {}) | (
        {} if "shortcuts" in config else {"shortcuts": False}
    )


def model_begun_with(stored: Record) -> Record:
    """Those of a model's settings whose default has changed. They stay, unless a config names them."""
    return {key: (_LOOP | stored)[key] for key in ("composed_embeddings", "word_credit")}


def _is_same_file(name: str, stored: str, today: str) -> bool:
    """A local file was known by its time. Some remote ones had no version, and some no size either."""
    then, now = (_MARK.fullmatch(mark) for mark in (stored, today))
    if not (then and now and then["size"] in (now["size"], "None") and then["rest"] == now["rest"]):
        return False
    with suppress(OSError, ValueError):
        return (
            not then["version"]
            or now["version"] == "unread"
            or then["version"] == str(Path(name).stat().st_mtime_ns)
        )
    return False


def lacks_bos(run: Record) -> bool:
    """Whether a token stream does. Before streams named a BOS token, they had none."""
    return run.get("bos_id") is None


def lacks_control_tokens(run: Record) -> bool:
    """Whether the checkpoints of `adapt` do. Before it recorded their ids, it kept none of the model's."""
    return "ids" not in run


def keeps_pieces(run: Record) -> bool:
    """Whether an unfinished token stream does. Version 1 divided every corpus otherwise, and 2 some files."""
    names = [name for key in ("corpus", "valid") for name in run.get(key, ())]
    return run["format"] > 2 or (run["format"] == 2 and all(map(_READ_AS_IN_VERSION_2.search, names)))


def corpus_mark(files: Iterable[File]) -> str:
    """Of an experiment's files, as long as it knew them by their listed versions."""
    marks = [(file.name, file.size, file.version) for file in files]
    return f"{len(marks)} file(s), mark {hashlib.sha256(json.dumps(marks).encode()).hexdigest()[:16]}"


def chunk_totals(record: Record) -> Record:
    """A work folder's chunks.json."""
    return {"groups": {}, "secrets": 0} | record


def chunks(columns: Record) -> Record:
    """The columns of a work folder's shard. Before version 3, every occurrence counted as seen."""
    return {"group": columns["count"] * 0, "page": columns["count"] * 0, "seen": columns["count"]} | columns


def step(stored: Record, today: Record, marks: Mapping[str, str]) -> Record:
    """`marks` has, for today's mark of some files, their `corpus_mark`."""

    def swapped(record: Record, pairs: Iterable[tuple[str, str]]) -> Record:
        return json.loads(reduce(lambda text, pair: text.replace(*pair), pairs, json.dumps(record)))

    upgraded = _step(stored, swapped(today, marks.items()))
    return swapped(upgraded, ((then, now) for now, then in marks.items()))


def _step(stored: Record, today: Record) -> Record:
    """The signature of an experiment's step. `today` is that of the step as it is planned now.

    Version 1 left out the settings that had implied values, and held only a digest of each step it needed.
    """
    upgraded = _filled(stored, _implied(today), today)
    if "versions" in today:
        upgraded["versions"] = dict.fromkeys(stored.get("tasks", ()), 1) | stored.get("versions", {})
    for name in _needs(today) & stored.keys():
        if isinstance(stored[name], dict):
            upgraded[name] = _step(stored[name], today[name])
        elif stored[name] == _digest_in_version_1(today[name]):
            upgraded[name] = today[name]
    return upgraded


def _filled(stored: Record, implied: Record, today: Record) -> Record:
    return {key: value for key, value in implied.items() if key in today} | stored


def _implied(signature: Record) -> Record:
    own = RECIPE if "split_sentences" in signature else _LOOP if "learning_rate" in signature else {}
    tags = {"added_tokens": signature["added_tokens"]} if signature.get("chat_template") == "chatml" else {}
    return own | _READING | {"fields": [None, None]} | tags


def _needs(signature: Record) -> set[str]:
    return {key for key in signature if "/" in key}


def _digest_in_version_1(signature: Record) -> str:
    """Nothing needs a measurement, so this never meets the versions of tasks."""
    implied = _implied(signature).items()
    kept = {key: value for key, value in signature.items() if (key, value) not in implied}
    kept |= {name: _digest_in_version_1(signature[name]) for name in _needs(signature)}
    return hashlib.sha256(json.dumps(kept, sort_keys=True).encode()).hexdigest()[:16]
