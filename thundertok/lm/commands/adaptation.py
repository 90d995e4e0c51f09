"""Giving a pretrained model a new tokenizer, as in the paper's appendix on tokenizer adaptation."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from thundertok.baselines.loader import AnyTokenizer
from thundertok.errors import ThunderTokError
from thundertok.lm.commands.pretraining import stream_job
from thundertok.lm.config import AdaptConfig
from thundertok.lm.data.carrying import Reframed, added_ids, carry_over, separators
from thundertok.lm.data.streams import TokenStream
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.lm.models import StoredModel
from thundertok.lm.training.driver import Outcome, drive
from thundertok.lm.training.loop import Job
from thundertok.lm.training.original import Original
from thundertok.outputs import Inputs, check_run_folder
from thundertok.storage import Folder, redact, upgrades
from thundertok.storage.records import RUN, read_record
from thundertok.utils.progress import Progress

_HOLDS_IDS = re.compile("_token_id$|suppress_tokens$|^bad_words_ids$")


@dataclass(frozen=True)
class Spellings:
    """New token i is made of the old ids `ids[offsets[i] : offsets[i + 1]]`. `shared` tokens are in both."""

    ids: np.ndarray
    offsets: np.ndarray
    shared: int

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def average(self, old: Tensor) -> Tensor:
        """A row for each new token. One that has no old ids gets the mean of all the old rows."""
        table = old.detach().reshape(len(old), -1)
        ids, offsets = torch.tensor(self.ids), torch.tensor(self.offsets)
        rows = nn.functional.embedding_bag(ids, table, offsets[:-1], mode="mean")
        rows[offsets.diff() == 0] = table.mean(0)
        return rows.reshape(len(self), *old.shape[1:])


def match_vocabularies(old: AnyTokenizer, new: AnyTokenizer, added: Collection[str] = ()) -> Spellings:
    """Tokens are compared as the bytes that they stand for, however their files spell them.

    `added` are the added tokens of `new`, each of which may have been a special one.
    """
    old_specials = set(old.special_tokens.values())
    known = {old.id_to_bytes(id_): id_ for id_ in range(old.vocab_size) if id_ not in old_specials}
    specials = {
        id_: old.special_tokens.get(token, known.get(token.encode()))
        for token, id_ in new.special_tokens.items()
    }
    known = {token.encode(): id_ for token, id_ in old.special_tokens.items() if token in added} | known
    rows, shared = [], 0
    for id_ in range(new.vocab_size):
        token = new.id_to_bytes(id_)
        same = specials[id_] if id_ in specials else known.get(token)
        # A byte and a learned token may be spelled alike. Each keeps its own vector where it keeps its id.
        if same is not None and id_ < old.vocab_size and id_ not in specials and id_ not in old_specials:
            same = id_ if old.id_to_bytes(id_) == token else same
        shared += same is not None
        rows.append([same] if same is not None else [] if id_ in specials else _spell(token, old, known))
    offsets = np.cumsum([0, *map(len, rows)], dtype=np.int64)
    return Spellings(np.fromiter(chain.from_iterable(rows), np.int64), offsets, shared)


def _spell(token: bytes, old: AnyTokenizer, known: dict[bytes, int]) -> list[int]:
    with suppress(UnicodeDecodeError):
        ids = old.encode(token.decode())
        if b"".join(map(old.id_to_bytes, ids)) == token:
            return ids
    # Part of a character, or text that the old tokenizer alters, as by a leading space: longest match first.
    ids = []
    while token:
        length = next((n for n in range(len(token), 1, -1) if token[:n] in known), 1)
        if token[:length] in known:
            ids.append(known[token[:length]])
        token = token[length:]
    return ids


@dataclass(frozen=True)
class Adapted:
    source: StoredModel
    spellings: Spellings
    moved: dict[int, int]  # From the old ids of the control tokens to their new ones.
    config: AdaptConfig

    def build(self) -> Any:
        generator = torch.Generator().manual_seed(self.config.seed)

        def random(old: Tensor) -> Tensor:
            shape = len(self.spellings), *old.shape[1:]
            return torch.randn(shape, generator=generator) * old.detach().std(0) + old.detach().mean(0)

        return self._refit(
            self.source.build(), random if self.config.vectors == "random" else self.spellings.average
        )

    def outline(self) -> Any:
        return self._refit(
            self.source.outline(), lambda old: old.new_empty(len(self.spellings), *old.shape[1:])
        )

    def _refit(self, model: Any, convert: Any) -> Any:
        model.requires_grad_(self.config.train == "all")
        table, head = model.get_input_embeddings(), model.get_output_embeddings()
        is_tied = head.weight is table.weight
        table.weight = nn.Parameter(convert(table.weight))
        head.weight = table.weight if is_tied else nn.Parameter(convert(head.weight))
        if head.bias is not None:
            head.bias = nn.Parameter(convert(head.bias))
        table.num_embeddings = head.out_features = model.config.vocab_size = len(self.spellings)
        table.padding_idx = None
        for settings in (model.config, model.generation_config):
            for key, value in list(vars(settings).items()):
                if value is not None and _HOLDS_IDS.search(key):
                    setattr(settings, key, self._renumbered(value))
        return model

    def _renumbered(self, value: Any) -> Any:
        """An id that has gone is left out, and a sequence of ids with it."""
        if not isinstance(value, list):
            return self.moved.get(value)
        whole = (each for each in value if self.moved.keys() >= set(np.ravel(each).tolist()))
        return list(map(self._renumbered, whole)) or None


def outline_with(source: StoredModel, vocab_size: int, config: AdaptConfig) -> Any:
    """The adapted model on the meta device, for a tokenizer that need not exist yet."""
    unspelled = Spellings(np.zeros(0, np.int64), np.zeros(vocab_size + 1, np.int64), 0)
    return Adapted(source, unspelled, {}, config).outline()


def adapt(
    model: str,
    tokens: str,
    config: AdaptConfig,
    output: str,
    *,
    tokenizer: str | None = None,
    workers: int | None = None,
    ray: str | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """Move `model` to the tokenizer of the stream, which must be `tokenizer` if that is given."""
    check_run_folder("adapt", Folder(output), Inputs(folders=[model, tokens, tokenizer]))
    stream, progress = TokenStream(tokens), progress or Progress()
    new, source = stream.tokenizer(tokenizer), StoredModel(model)
    identity, old = source.identity(), TokenizerCopy.of_model(source.location, source.start_id())
    begun = read_record(Folder(output), RUN) if Folder(output).exists(RUN) else {}
    copy = new if begun and upgrades.lacks_control_tokens(begun) else carry_over(old, new)
    spellings = match_vocabularies(old.tokenizer, copy.tokenizer, new_ids := added_ids(copy))
    if spellings.ids.max(initial=0) >= source.config.vocab_size:
        raise ThunderTokError(
            f"{redact(model)}: its tokenizer has more ids than its {source.config.vocab_size:,} embeddings. "
            "Put the model's own tokenizer in its folder."
        )
    shared, kept = spellings.shared, range(new.tokenizer.vocab_size, len(spellings))
    progress.note(f"overlap: {shared:,} of {len(spellings):,} tokens ({shared / len(spellings):.2%})")
    if kept:
        progress.note(f"{len(kept):,} control token(s) of the model follow the new vocabulary")
    run: dict[str, Any] = {
        "command": "adapt",
        "model": identity,
        "tokenizer": copy.digest,
        "token stream": stream.digest,
    }
    run |= (
        {"shared tokens": begun["shared tokens"]}
        if copy is new
        else {"shared tokens": shared, "ids": len(spellings)}
    )
    moved = {id_: new_ids[name] for name, id_ in added_ids(old).items() if name in new_ids}
    start = Adapted(source, spellings, {old.eos_id: copy.eos_id} | moved, config)
    job = _in_the_models_frame(stream_job(stream, copy, config, start, output), old, new, copy)
    original = Original.of(source, old, copy, job.valid, config)
    unseen = set(moved.values()) - {copy.bos_id, _document_end(old, new, copy)}
    job = replace(
        job, bos_id=copy.bos_id, original=original, untrained_ids=[] if copy is new else sorted(unseen)
    )
    return drive(job, run, workers, ray, progress)


def _document_end(old: TokenizerCopy, new: TokenizerCopy, joined: TokenizerCopy) -> int:
    """A chat model's own end-of-text token may close a turn. If it knows the stream's, that is the one."""
    return new.eos_id if new.role("eos") in old.tokenizer.special_tokens else joined.eos_id


def _in_the_models_frame(job: Job, old: TokenizerCopy, new: TokenizerCopy, joined: TokenizerCopy) -> Job:
    streams = separators(new.eos_id, new.bos_id)
    if (models := separators(_document_end(old, new, joined), joined.bos_id)) == streams:
        return job
    train, valid = (
        Reframed(rows, streams, models, job.config.sequence_length) for rows in (job.train, job.valid)
    )
    return replace(job, train=train, valid=valid)
