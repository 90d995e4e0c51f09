"""Pretraining a LLaMA3 model on a token stream."""

from functools import partial

from thundertok.baselines.loader import AnyTokenizer
from thundertok.distributed.cluster import check_count
from thundertok.errors import ThunderTokError
from thundertok.lm.config import PretrainConfig, StreamConfig, check_batch
from thundertok.lm.data.batches import Rows
from thundertok.lm.data.byte_windows import ByteWindows
from thundertok.lm.data.streams import TokenStream, Windows
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.lm.models import NewLlama, Start
from thundertok.lm.training.composed import Composed, first_word, part_ids
from thundertok.lm.training.driver import Outcome, drive
from thundertok.lm.training.loop import Job
from thundertok.lm.training.loss import CrossEntropy
from thundertok.lm.training.sizing import Sizes, measure, uses_bf16
from thundertok.outputs import Inputs, check_run_folder
from thundertok.storage import Folder, upgrades
from thundertok.storage.records import RUN, read_record
from thundertok.utils.progress import Progress

PAPER_VOCAB_SIZE = 128_000


def pretrain(
    tokens: str,
    config: PretrainConfig,
    output: str,
    *,
    tokenizer: str | None = None,
    workers: int | None = None,
    ray: str | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """`tokenizer`, if given, is the one that the stream must have been made with."""
    check_run_folder("pretrain", Folder(output), Inputs(folders=[tokens, tokenizer]))
    if Folder(output).exists(RUN):
        config = config.with_defaults(upgrades.model_begun_with(read_record(Folder(output), RUN)["config"]))
    stream = TokenStream(tokens)
    copy = stream.tokenizer(tokenizer)
    start = NewLlama(config, copy.tokenizer.vocab_size, copy.eos_id, copy.bos_id, copy.pad_id)
    job = stream_job(stream, copy, config, start, output)
    run = {"command": "pretrain", "tokenizer": copy.digest, "token stream": stream.digest}
    return drive(job, run, workers, ray, progress or Progress())


def estimate(
    config: PretrainConfig, vocab_size: int, workers: int, tokenizer: AnyTokenizer | None = None
) -> Sizes:
    """The cost on that many GPUs, from a model on the meta device. Composed tables need the `tokenizer`."""
    check_count("--workers", workers)
    check_batch(config, workers)
    start: Start = NewLlama(config, vocab_size, 0)
    if config.composed_embeddings and tokenizer:
        start = Composed.of(start, tokenizer, config.word_credit)
    return measure(start.outline(), config, workers, uses_bf16(config, on_gpu=True))


def stream_job(
    stream: TokenStream, copy: TokenizerCopy, config: StreamConfig, start: Start, output: str
) -> Job:
    stream.check_shards()
    lengths = copy.byte_lengths()

    def rows(split: str) -> Rows:
        if config.window_bytes:
            return ByteWindows(stream, split, lengths, config.window_bytes, config.sequence_length)
        return Windows(stream, split, config.sequence_length)

    train, valid = rows("train"), rows("valid")
    if not len(train):
        unit, key = ("bytes", "window_bytes") if config.window_bytes else ("tokens", "sequence_length")
        raise ThunderTokError(
            f"{stream.folder}: its {stream.total('train', unit):,} {unit} do not fill one sequence of "
            f"{getattr(config, key):,}. Add text, or lower {key}."
        )
    if config.composed_embeddings:
        start = Composed.of(start, copy.tokenizer, config.word_credit)
    words = part_ids(copy.tokenizer, [first_word])[:, 0] if config.word_credit else None
    loss = partial(CrossEntropy, first_words=words)
    return Job(config, start, loss, train, valid, lengths, copy.files, [copy.eos_id], Folder(output))
