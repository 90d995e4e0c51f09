"""Instruction tuning: conversations, with the loss on their answers."""

from collections.abc import Sequence

from thundertok.corpus import ReadOptions
from thundertok.corpus.finding.files import find_files, without
from thundertok.corpus.reading.fields import BadRecord
from thundertok.errors import ThunderTokError
from thundertok.lm.config import FinetuneConfig
from thundertok.lm.data.chat import Chat
from thundertok.lm.data.conversations import Fields
from thundertok.lm.data.examples import read_examples
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.lm.models import StoredModel
from thundertok.lm.training.driver import Outcome, check_settings, drive
from thundertok.lm.training.loop import Job
from thundertok.lm.training.loss import CrossEntropy
from thundertok.outputs import Inputs, check_run_folder
from thundertok.storage import Folder, redact
from thundertok.tokenizer.files import CHAT_TEMPLATE
from thundertok.utils.progress import Progress

_HELD_OUT_EVERY = 100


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
    identity, copy = source.identity(), TokenizerCopy.of_model(source.location, source.start_id())
    check_settings(config, source.config, workers)  # Reading can take minutes.
    valid_files = find_files(valid)
    if not (train_files := without(find_files(data), valid_files)):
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
            digest, count, train = train.digest(), len(train), train.without_copies_of(held)
            if not len(train):
                raise ThunderTokError("--valid has every conversation of the data. Leave some to train on.")
            if len(train) < count:
                progress.note(f"left out {count - len(train):,} conversation(s) that --valid has too")
        else:
            is_held = train.numbers % _HELD_OUT_EVERY == 0
            train, held = train.subset(~is_held), train.subset(is_held)
            digest, held = train.digest(), held.without_copies_of(train)
    files = copy.files | {CHAT_TEMPLATE: chat.template.encode()}
    job = Job(
        config,
        source,
        CrossEntropy,
        train,
        held,
        copy.byte_lengths(),
        files,
        stop_ids,
        Folder(output),
        copy.bos_id,
    )
    run = {"command": "finetune", "model": identity, "tokenizer": copy.digest, "data": digest}
    return drive(job, run, workers, ray, progress)
