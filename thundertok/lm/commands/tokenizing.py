"""From a corpus to a token stream. Each piece of the corpus is encoded and stored by itself."""

import codecs
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, replace
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thundertok.baselines.loader import AnyTokenizer, load_tokenizer
from thundertok.corpus import Piece, ReadOptions, Selection, Tally, open_corpus
from thundertok.corpus.reading.batches import lengths
from thundertok.corpus.reading.hashing import hash_texts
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
from thundertok.utils.sizes import format_size

RUN_FORMAT = 3  # A piece is known by its number, so this rises when a corpus is divided in another way.
SHARD_TOKENS = 1 << 25  # Reached only by a piece that cannot be cut, such as a compressed file.
_BLOCK_BYTES, _LONG_BYTES, _MOST_FOREIGN_BYTES = 1 << 20, 8 << 20, 32 << 20
_HELD_OUT = Selection(seed=0x76616C6964, cutoff=0.01)  # A seed of its own, so that no sample lines up.


@dataclass(frozen=True)
class _Task:
    number: int
    piece: Piece
    split: str | None  # None divides the documents between the two.
    folder: Folder
    dtype: str
    start_id: int  # Before each document.
    end_ids: tuple[int, ...]  # After it.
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
    """Write the stream, or finish one that the same call began. `valid` is by default a data set's own
    validation split, or else 1% of the documents.
    """
    check_count("--workers", workers)
    progress, folder = progress or Progress(), Folder(output)
    check_run_folder(
        "tokenize", folder, Inputs([corpus, valid], [tokenizer], whole_files=options.whole_files)
    )
    copy = TokenizerCopy.load(tokenizer)
    files, begun = copy.files, read_record(folder, RUN, RUN_FORMAT) if folder.exists(RUN) else None
    if begun and upgrades.lacks_bos(begun) and begun.get("tokenizer") == copy.digest:
        copy = copy.without_bos()
    dtype = "<u2" if copy.tokenizer.vocab_size <= 1 << 16 else "<u4"
    options = replace(options, end_of_text=copy.role("eos") or options.end_of_text)
    with ExitStack() as stack:
        cluster = stack.enter_context(open_cluster(ray, workers, progress))
        opened = partial(open_corpus, options=options, stash=cluster.stash)
        source = stack.enter_context(opened(corpus))
        if not valid and (valid := source.validation):
            progress.note(f"validating on the data set's own split, of {len(valid):,} file(s)")
        held = stack.enter_context(opened(valid)) if valid else None
        run = {
            "command": "tokenize",
            "tokenizer": copy.digest,
            "eos_id": copy.eos_id,
            "bos_id": copy.bos_id,
            "reading": options.deciding(),
            "corpus": source.fingerprint(),
            "valid": held.fingerprint() if held else {},
        }
        parts = _assign(source.pieces, held.pieces if held else [])
        resumes = check_resumable(folder, run, newest=RUN_FORMAT)
        if folder.exists(MANIFEST):
            progress.note(f"{folder} is complete already")
            return TokenStream(folder)
        if not (begun and upgrades.keeps_pieces(begun)):
            for name in ("pieces", *SPLITS) if resumes else ():
                folder.remove(name)
            write_record(folder, RUN, {"format": RUN_FORMAT, **run})
        (folder / TOKENIZER_FOLDER).publish(files)

        frame = copy.start_id, (copy.eos_id,) * (copy.start_id != copy.eos_id)
        tasks = [_Task(number, *part, folder, dtype, *frame) for number, part in enumerate(parts)]
        done = {f"pieces/{name}" for name in (folder / "pieces").names()}
        results = [read_record(folder, task.marker) for task in tasks if task.marker in done]
        if results:
            progress.note(f"resuming: {len(results):,} of {len(tasks):,} pieces are done")
        left = [task for task in tasks if task.marker not in done]
        with progress.stage("tokenizing"):
            hashes = [_hashes(batch.column(0)) for batch in held.documents()] if held else []
            banned = np.unique(np.concatenate([np.zeros(0, np.uint64), *hashes]))
            for result in stack.enter_context(closing(_encode_all(cluster, left, workers, copy, banned))):
                results.append(result)
                if cluster.is_remote and (waited := result["read"]["waited"]):
                    progress.note(f"a busy server held a worker up for {waited:,.0f} s")
                progress.advance(len(results) / len(tasks))

    results.sort(key=lambda result: result["piece"])
    splits = {split: [shard for result in results for shard in result[split]] for split in SPLITS}
    if copies := sum(result.get("copies", 0) for result in results):
        progress.note(f"left out {copies:,} document(s) that the validation text has too")
    if not splits["train"]:
        raise ThunderTokError("no document is left to train on. Add text, and pass another --output.")
    read = sum((Tally(**result["read"]) for result in results), Tally())
    manifest = {
        "tokenizer": copy.digest,
        "vocab_size": copy.tokenizer.vocab_size,
        "eos_id": copy.eos_id,
        "bos_id": copy.bos_id,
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
        if lengths(texts).max() > _LONG_BYTES:
            for text in texts:
                self._held += self._encode_in_blocks(tokenizer, memoryview(text.as_buffer()))
        else:
            flat, bounds = tokenizer.encode_flat(texts, threads=self._task.threads)
            frame = [self._task.start_id, *self._task.end_ids]
            places = np.column_stack([bounds[:-1], bounds[1:]])[:, : len(frame)].ravel()
            self._held.append(np.insert(flat.astype(self._task.dtype), places, np.tile(frame, len(texts))))
        self._documents += len(texts)
        self._bytes += int(lengths(texts).sum())
        if sum(map(len, self._held)) >= SHARD_TOKENS:
            self.flush()

    def _encode_in_blocks(self, tokenizer: AnyTokenizer, text: memoryview) -> Iterator[np.ndarray]:
        """At once, a text needs about fifteen times its size, and under `tokenizers` over a hundred."""
        if len(text) > _MOST_FOREIGN_BYTES and not tokenizer.can_stream:
            start = bytes(text[:40]).decode(errors="ignore")
            raise ThunderTokError(
                f"the document that starts {start!r} has {format_size(len(text))}, and this tokenizer would "
                "need a hundred times that. Split it into documents of 32 MiB or less."
            )
        blocks = (text[at : at + _BLOCK_BYTES] for at in range(0, len(text), _BLOCK_BYTES))
        whole_characters = map(str.encode, codecs.iterdecode(map(bytes, blocks), "utf-8"))
        yield np.array([self._task.start_id], self._task.dtype)
        yield from (ids.astype(self._task.dtype) for ids in tokenizer.encode_stream(whole_characters))
        yield np.array(self._task.end_ids, self._task.dtype)

    def flush(self) -> None:
        if not self._held:
            return
        parts, tokens = [part.data.cast("B") for part in self._held], sum(map(len, self._held))
        name = f"{self._split}/{self._task.number:06}-{len(self.shards):04}.bin"
        # The ids of a very long document are not copied again.
        self._task.folder.write(
            name, (lambda: map(bytes, parts)) if tokens > 2 * SHARD_TOKENS else b"".join(parts)
        )
        counts = {"tokens": tokens, "documents": self._documents, "bytes": self._bytes}
        self.shards.append(
            {"name": name, **counts, "crc32": reduce(lambda crc, part: zlib.crc32(part, crc), parts, 0)}
        )
        self._held = []
        self._documents = self._bytes = 0


def _hashes(texts: Any) -> np.ndarray:
    """A line of a text file is the same document as that text in a field, which has no newline."""
    return hash_texts(pc.ascii_trim_whitespace(texts, memory_pool=pa.system_memory_pool()), 0)


def _encode_piece(task: _Task, tokenizer: AnyTokenizer, banned: np.ndarray) -> dict[str, Any]:
    writers, tally = {split: _ShardWriter(task, split) for split in SPLITS}, Tally()
    copies = 0
    for texts in task.piece.read(tally):
        if task.split == "train" and len(banned):
            hashes = _hashes(texts)
            is_copy = banned[np.minimum(np.searchsorted(banned, hashes), len(banned) - 1)] == hashes
            texts, copies = texts.filter(~is_copy) if is_copy.any() else texts, copies + int(is_copy.sum())
        if task.split:
            writers[task.split].add(tokenizer, texts)
        else:
            held = _HELD_OUT.repeats(texts) > 0
            writers["train"].add(tokenizer, texts.filter(~held))
            writers["valid"].add(tokenizer, texts.filter(held))
    result: dict[str, Any] = {"piece": task.number, "read": asdict(tally), "copies": copies}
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


def _encode_remotely(task: _Task, digest: str, banned: Callable[[], np.ndarray]) -> dict[str, Any]:
    return _encode_piece(task, _stored_tokenizer(task.folder, digest), banned())


def _encode_all(
    cluster: Cluster, tasks: list[_Task], workers: int | None, copy: TokenizerCopy, banned: np.ndarray
) -> Generator[dict[str, Any], None, None]:
    if cluster.is_remote:
        return cluster.map(
            partial(_encode_remotely, digest=copy.digest, banned=cluster.stash(banned)), tasks, workers
        )
    threads = max(1, cluster.cpus() // max(1, len(tasks)))
    copy.tokenizer.warm_up()  # Builds the encoder once, before the threads would each build their own.
    tasks = [replace(task, threads=threads) for task in tasks]
    return cluster.map(lambda task: _encode_piece(task, copy.tokenizer, banned), tasks, 2 * cluster.cpus())
