"""What a model keeps when it gets a new vocabulary: its control tokens, their roles and its chat template."""

import json
import re
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from thundertok.lm.data.batches import Rows
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.storage.records import dump
from thundertok.tokenizer.files import CHAT_TEMPLATE, CONFIG, TOKENIZER, bos_processor

_TAG = re.compile(r"<.+>|\[.+\]")  # Other added tokens, such as runs of spaces, are vocabulary.
_KEPT_SETTINGS = re.compile(
    r"chat_template|model_max_length|(padding|truncation)_side|(additional|extra)_special_tokens|response_\w+"
)


def added_ids(copy: TokenizerCopy) -> dict[str, int]:
    return {
        token["content"]: token["id"] for token in json.loads(copy.files[TOKENIZER]).get("added_tokens", [])
    }


def carry_over(old: TokenizerCopy, new: TokenizerCopy) -> TokenizerCopy:
    """The new tokenizer, with the old one's tokens after its own."""
    document, ids = json.loads(new.files[TOKENIZER]), added_ids(new)
    pieces, next_ids = document["model"]["vocab"], count(new.tokenizer.vocab_size)
    if isinstance(pieces, list):
        pieces = {piece: id_ for id_, (piece, _) in enumerate(pieces)}
    for token in json.loads(old.files[TOKENIZER]).get("added_tokens", []):
        if (name := token["content"]) not in ids and (token["special"] or _TAG.fullmatch(name)):
            ids[name] = pieces[name] if name in pieces else next(next_ids)
            document["added_tokens"].append(token | {"id": ids[name], "normalized": False})
    bos = None if old.bos_id is None else old.role("bos")
    document["post_processor"] = bos_processor(bos, ids[bos]) if bos else None

    config: dict[str, Any] = json.loads(new.files[CONFIG])
    for key in ("added_tokens_decoder", "add_bos_token", "bos_token"):
        config.pop(key, None)
    for key, value in json.loads(old.files[CONFIG]).items():
        is_role = key.endswith("_token") and old.role(key.removesuffix("_token")) in ids
        if value is not None and (is_role or _KEPT_SETTINGS.fullmatch(key)):
            config[key] = old.role(key.removesuffix("_token")) if is_role else value
    files = new.files | {TOKENIZER: dump(document, None), CONFIG: dump(config)}
    if old.chat_template:
        if not isinstance(config.get("chat_template"), list):  # A list has further templates by name.
            files[CHAT_TEMPLATE] = old.chat_template.encode()
            files[CONFIG] = dump(config | {"chat_template": old.chat_template})
        else:
            files.pop(CHAT_TEMPLATE, None)
    return replace(TokenizerCopy.of_files(files), digest=new.digest)


def separators(eos_id: int, bos_id: int | None) -> list[int]:
    """What stands between two documents."""
    return [eos_id] if bos_id in (None, eos_id) else [eos_id, bos_id or 0]


@dataclass
class Reframed:
    """Rows with the model's own tokens between documents, in place of the stream's."""

    rows: Rows
    streams: list[int]
    models: list[int]
    longest: int

    def __post_init__(self) -> None:
        self.is_remote = self.rows.is_remote
        self.mean_tokens: float | None = getattr(self.rows, "mean_tokens", None)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        inputs, targets = self.rows[index]
        ids = np.concatenate([inputs[:1], targets])
        ids = ids[~np.isin(ids, self.streams[:-1])]
        starts = np.flatnonzero(ids == self.streams[-1])
        ids[starts] = self.models[-1]
        if len(self.models) > 1:
            ids = np.insert(ids, starts, self.models[0])[: self.longest + 1]
        return ids[:-1], ids[1:]
