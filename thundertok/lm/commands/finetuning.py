"""Instruction tuning: one conversation a row, with the loss on its answers."""

import hashlib
from array import array
from collections.abc import Sequence

import numpy as np

from thundertok.corpus import ReadOptions, Tally
from thundertok.corpus.fields import BadRecord
from thundertok.corpus.files import File
from thundertok.corpus.piece import reject
from thundertok.errors import ThunderTokError
from thundertok.lm.config import FinetuneConfig
from thundertok.lm.data.batches import IGNORED
from thundertok.lm.data.chat import Chat
from thundertok.lm.data.conversations import Fields, files_of, read_conversations
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.lm.models import StoredModel
from thundertok.lm.training.driver import Outcome, check_settings, drive
from thundertok.lm.training.loop import Job
from thundertok.outputs import Inputs, check_run_folder
from thundertok.storage import Folder, redact
from thundertok.tokenizer.files import CHAT_TEMPLATE
from thundertok.utils.progress import Progress

_HELD_OUT_EVERY = 100


class Examples:
    """Rows in flat arrays, which the workers of a node share through Ray's object store."""

    is_remote = False

    def __init__(self, ids: np.ndarray, learned: np.ndarray, bounds: np.ndarray) -> None:
        self._ids, self._learned, self._bounds = ids, learned, bounds

    def __len__(self) -> int:
        return len(self._bounds)

    def __getitem__(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        start, end = self._bounds[index]
        ids = self._ids[start:end].astype(np.int64)
        return ids[:-1], np.where(self._learned[start + 1 : end], ids[1:], IGNORED)

    def subset(self, chosen: np.ndarray) -> "Examples":
        return Examples(self._ids, self._learned, self._bounds[chosen])

    def digest(self) -> str:
        digest = hashlib.sha256()
        for part in (self._ids, self._learned, self._bounds):
            digest.update(part.data)
        return digest.hexdigest()[:16]


def read_examples(
    files: Sequence[File],
    chat: Chat,
    length: int,
    options: ReadOptions,
    progress: Progress,
    fields: Fields = Fields(),  # noqa: B008
) -> Examples:
    """A conversation is cut after `length` targets, and left out if no answer starts before that."""
    all_ids, all_learned, ends = array("I"), bytearray(), [0]
    tally, cut, dropped, rejected = Tally(), 0, 0, 0

    def refuse(place: str, problem: str) -> None:
        reject(options, tally, lambda: place, problem)

    for place, messages in read_conversations(files, options, fields, refuse):
        if not messages:
            rejected += 1
            continue
        try:
            ids, learned = chat.example(messages)
        except BadRecord as problem:
            refuse(place, str(problem))
            continue
        if not any(learned[1 : length + 1]):
            dropped += 1
            continue
        cut += len(ids) > length + 1
        all_ids.extend(ids[: length + 1])
        all_learned.extend(learned[: length + 1])
        ends.append(len(all_ids))
    for reason in tally.reasons:
        progress.note(f"skipped {reason}")
    unchosen = f", {rejected:,} not chosen" if rejected else ""
    progress.note(
        f"{len(ends) - 1:,} conversations, {cut:,} of them cut to {length:,} tokens; left out: "
        f"{dropped:,} whose prompt is longer, {tally.skipped:,} bad{unchosen}"
    )
    if not all_ids:
        raise ThunderTokError(
            f"{files[0].name}: no conversation has an answer within {length:,} tokens. "
            "Check the data, or raise sequence_length."
        )
    bounds = np.column_stack([ends[:-1], ends[1:]])
    return Examples(np.frombuffer(all_ids, np.uint32), np.frombuffer(all_learned, bool), bounds)


def finetune(
    model: str,
    data: Sequence[str],
    config: FinetuneConfig,
    output: str,
    *,
    valid: Sequence[str] = (),
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
    fields: Fields = Fields(),  # noqa: B008
    workers: int | None = None,
    ray: str | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """Without `valid`, every hundredth conversation is held out."""
    check_run_folder("finetune", Folder(output), Inputs([data, valid], [model]))
    source, progress = StoredModel(model), progress or Progress()
    identity, copy = source.identity(), TokenizerCopy.load(source.location)
    check_settings(config, source.config, workers)  # Reading can take minutes.
    valid_files = files_of(valid)
    if not (train_files := files_of(data, without=valid_files)):
        raise ThunderTokError("--valid names every file of the data. Leave some to train on.")
    chat = Chat(copy)
    try:
        stop_ids = chat.stop_ids()
    except BadRecord as problem:
        raise ThunderTokError(f"{redact(model)}: {problem}.") from None
    if not copy.chat_template:
        progress.note("the tokenizer has no chat template, so the model gets the plain one")
    with progress.stage("reading"):
        train = read_examples(train_files, chat, config.sequence_length, options, progress, fields)
        if valid:
            held = read_examples(valid_files, chat, config.sequence_length, options, progress, fields)
        else:
            is_held = np.arange(1, len(train) + 1) % _HELD_OUT_EVERY == 0
            train, held = train.subset(~is_held), train.subset(is_held)
    files = copy.files | {CHAT_TEMPLATE: chat.template.encode()}
    job = Job(config, source, train, held, copy.byte_lengths(), files, stop_ids, Folder(output))
    run = {"command": "finetune", "model": identity, "tokenizer": copy.digest, "data": train.digest()}
    return drive(job, run, workers, ray, progress)
