"""From a corpus to a token stream. Each piece of the corpus is encoded and stored by itself."""

import zlib
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from thundertok.baselines.loader import AnyTokenizer, load_tokenizer
from thundertok.corpus import Piece, ReadOptions, Selection, Tally, open_corpus
from thundertok.corpus.reading.batches import lengths
from thundertok.corpus.reading.packing import join_small, without_files_of
from thundertok.distributed.cluster import Cluster, check_count
from thundertok.distributed.connection import open_cluster
from thundertok.errors import ThunderTokError
from thundertok.lm.data.streams import MANIFEST, SPLITS, TOKENIZER_FOLDER, TokenStream
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.outputs import Inputs, check_run_folder
from thundertok.storage import Folder, upgrades
from thundertok.storage.records import (
    RUN,
    check_resumable,
    check_shared,
    read_record,
    write_record,
)
from thundertok.utils.progress import Progress

RUN_FORMAT = 2  # A piece is known by its number, so this rises when a corpus is divided in another way.
SHARD_TOKENS = 1 << 25  # Reached only by a piece that cannot be cut, such as a compressed file.
_HELD_OUT = Selection(seed=0x76616C6964, cutoff=0.01)  # A seed of its own, so that no sample lines up.


@dataclass(frozen=True)
class _Task:
    number: int
    piece: Piece
    split: str | None  # None divides the documents between the two.
    folder: Folder
    dtype: str
    threads: int = 1

    @property
    def marker(self) -> str:
        return f"pieces/{self.number:06}.json"


def tokenize(
    tokenizer: str,
    corpus: Any,
    output: str,
    *,
    valid: Any = None,
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
    workers: int | None = None,
    ray: str | None = None,
    progress: Progress | None = None,
) -> TokenStream:
    """Write the stream, or finish one that the same call began. Without `valid`, 1% is held out."""
    check_count("--workers", workers)
    progress, folder = progress or Progress(), Folder(output)
    check_run_folder(
        "tokenize", folder, Inputs([corpus, valid], [tokenizer], whole_files=options.whole_files)
    )
    copy = TokenizerCopy.load(tokenizer)
    dtype = "<u2" if copy.tokenizer.vocab_size <= 1 << 16 else "<u4"
    with ExitStack() as stack:
        cluster = stack.enter_context(open_cluster(ray, workers, progress))
        opened = partial(open_corpus, options=options, stash=cluster.stash)
        source = stack.enter_context(opened(corpus))
        held = stack.enter_context(opened(valid)) if valid else None
        run = {
            "command": "tokenize",
            "tokenizer": copy.digest,
            "eos_id": copy.eos_id,
            "reading": options.deciding(),
            "corpus": source.fingerprint(),
            "valid": held.fingerprint() if held else {},
        }
        parts = _assign(source.pieces, held.pieces if held else [])
        resumes = check_resumable(folder, run, newest=RUN_FORMAT)
        if folder.exists(MANIFEST):
            progress.note(f"{folder} is complete already")
            return TokenStream(folder)
        if not (resumes and upgrades.keeps_pieces(read_record(folder, RUN, RUN_FORMAT))):
            for name in ("pieces", *SPLITS) if resumes else ():
                folder.remove(name)
            write_record(folder, RUN, {"format": RUN_FORMAT, **run})
        (folder / TOKENIZER_FOLDER).publish(copy.files)

        tasks = [_Task(number, *part, folder, dtype) for number, part in enumerate(parts)]
        done = {f"pieces/{name}" for name in (folder / "pieces").names()}
        results = [read_record(folder, task.marker) for task in tasks if task.marker in done]
        if results:
            progress.note(f"resuming: {len(results):,} of {len(tasks):,} pieces are done")
        left = [task for task in tasks if task.marker not in done]
        with progress.stage("tokenizing"):
            for result in stack.enter_context(closing(_encode_all(cluster, left, workers, copy))):
                results.append(result)
                if cluster.is_remote and (waited := result["read"]["waited"]):
                    progress.note(f"rate limits held a worker up for {waited:,.0f} s")
                progress.advance(len(results) / len(tasks))

    results.sort(key=lambda result: result["piece"])
    splits = {split: [shard for result in results for shard in result[split]] for split in SPLITS}
    if not splits["train"]:
        raise ThunderTokError("no document is left to train on. Add text, and pass another --output.")
    read = sum((Tally(**result["read"]) for result in results), Tally())
    manifest = {
        "tokenizer": copy.digest,
        "vocab_size": copy.tokenizer.vocab_size,
        "eos_id": copy.eos_id,
        "dtype": dtype,
        "skipped": read.skipped,
        "skipped_reasons": read.reasons,
        "corpus": source.describe(read, folder),
        "valid_corpus": held and held.describe(read, folder, "valid-files.jsonl.gz"),
    }
    write_record(folder, MANIFEST, manifest | splits)
    return TokenStream(folder)


def _assign(pieces: Sequence[Piece], held: Sequence[Piece]) -> list[tuple[Piece, str | None]]:
    """A file that is in both lists is for validation alone."""
    # A stream has no groups, and source files that were named one by one would each become a shard.
    pieces, held = (join_small(replace(piece, group="") for piece in each) for each in (pieces, held))
    if not held:
        return [(piece, None) for piece in pieces]
    kept = without_files_of(pieces, held)
    if not kept:
        raise ThunderTokError("--valid names every file of the corpus. Leave some to train on.")
    return [*((piece, "train") for piece in kept), *((piece, "valid") for piece in held)]


class _ShardWriter:
    def __init__(self, task: _Task, split: str) -> None:
        self._task, self._split = task, split
        self._held: list[np.ndarray] = []
        self._documents = self._bytes = 0
        self.shards: list[dict[str, Any]] = []

    def add(self, tokenizer: AnyTokenizer, texts: Any) -> None:
        if not len(texts):
            return
        ids, offsets = tokenizer.encode_flat(texts, threads=self._task.threads)
        self._held.append(np.insert(ids.astype(self._task.dtype), offsets[:-1], tokenizer.eos_id or 0))
        self._documents += len(texts)
        self._bytes += int(lengths(texts).sum())
        if sum(map(len, self._held)) >= SHARD_TOKENS:
            self.flush()

    def flush(self) -> None:
        if not self._held:
            return
        ids = np.concatenate(self._held)
        name = f"{self._split}/{self._task.number:06}-{len(self.shards):04}.bin"
        self._task.folder.write(name, ids.data.cast("B"))
        counts = {"tokens": len(ids), "documents": self._documents, "bytes": self._bytes}
        self.shards.append({"name": name, **counts, "crc32": zlib.crc32(ids.data)})
        self._held, self._documents, self._bytes = [], 0, 0


def _encode_piece(task: _Task, tokenizer: AnyTokenizer) -> dict[str, Any]:
    writers, tally = {split: _ShardWriter(task, split) for split in SPLITS}, Tally()
    for texts in task.piece.read(tally):
        if task.split:
            writers[task.split].add(tokenizer, texts)
        else:
            held = _HELD_OUT.repeats(texts) > 0
            writers["train"].add(tokenizer, texts.filter(~held))
            writers["valid"].add(tokenizer, texts.filter(held))
    result: dict[str, Any] = {"piece": task.number, "read": asdict(tally)}
    for split, writer in writers.items():
        writer.flush()
        result[split] = writer.shards
    write_record(task.folder, task.marker, result)
    return result


@lru_cache(maxsize=1)
def _stored_tokenizer(folder: Folder, digest: str) -> AnyTokenizer:
    """Ray keeps a worker process from task to task. `digest` is there for the cache's key."""
    check_shared(folder)
    return load_tokenizer((folder / TOKENIZER_FOLDER).url)


def _encode_remotely(task: _Task, digest: str) -> dict[str, Any]:
    return _encode_piece(task, _stored_tokenizer(task.folder, digest))


def _encode_all(
    cluster: Cluster, tasks: list[_Task], workers: int | None, copy: TokenizerCopy
) -> Generator[dict[str, Any], None, None]:
    if cluster.is_remote:
        return cluster.map(partial(_encode_remotely, digest=copy.digest), tasks, workers)
    threads = max(1, cluster.cpus() // max(1, len(tasks)))
    copy.tokenizer.encode("")  # Builds the encoder once, before the threads would each build their own.
    tasks = [replace(task, threads=threads) for task in tasks]
    return cluster.map(lambda task: _encode_piece(task, copy.tokenizer), tasks, 2 * cluster.cpus())
