"""The work folder, in which every stage and round leaves its result so that a run can resume.

docs/formats.md describes the files. Each is written atomically, and none depends on the number of workers.
"""

import hashlib
import json
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from thundertok.corpus import Corpus
from thundertok.errors import ThunderTokError
from thundertok.storage import Folder, upgrades
from thundertok.storage.records import RUN, check_resumable, check_shared, read_record
from thundertok.tokenizer.chat_templates import TAGS
from thundertok.tokenizer.files import Contents
from thundertok.training.chunks import Counted
from thundertok.training.config import TrainConfig, record_of
from thundertok.training.origins import COLUMNS, Chunks
from thundertok.utils.progress import Progress

FORMAT = 4
_DIGEST_BYTES = 32

Result = TypeVar("Result")


class ShardFile(NamedTuple):
    """The stored chunks whose hashes are from `start` to `end - 1`."""

    start: int
    end: int

    @property
    def name(self) -> str:
        return f"chunks/{self.start:09x}-{self.end:09x}.arrows"


class WorkFolder:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder

    def resumed(self, config: TrainConfig) -> TrainConfig:
        """The config of a run that may have begun here. It keeps the ids and rounds that it began with."""
        if not self.folder.exists(RUN):
            return config
        then = upgrades.begun_with(read_record(self.folder, RUN, FORMAT))
        if not set(config.added_tokens) <= set(TAGS):
            then.pop("added_tokens", None)
        return config.model_copy(update=then)

    def claim(self, config: TrainConfig, corpus: Corpus, base: Contents | None) -> bool:
        """Start a run here, or check that the run here is this one. Returns whether it resumes."""
        run: dict[str, Any] = {
            "config": record_of(config),
            "reading": corpus.options.chosen(),
            "corpus": corpus.fingerprint(with_groups=config.balance is True and not config.balance_by),
        }
        if base is not None:
            run["corpus"]["the base tokenizer"] = base.vocabulary.digest()
        begun = upgrades.run(read_record(self.folder, RUN, FORMAT), run) if self.folder.exists(RUN) else {}
        if begun.get("config", {}).get("cuts") == "paper" != config.cuts:
            raise ThunderTokError(
                f"{self.folder} holds a run of the paper's recipe, which is not the default. "
                "Add --config paper to resume it, or pass another --work-dir."
            )
        if not (resumes := check_resumable(self.folder, run, "--work-dir", FORMAT)):
            self.write_json(RUN, {"format": FORMAT, **run})
        return resumes

    def _damaged(self, name: str) -> ThunderTokError:
        redo = "chunks.json" if name.startswith("chunks/") else "that file"
        return ThunderTokError(f"{self.folder / name} is damaged. Delete {redo} and run the command again.")

    def read_json(self, name: str) -> Any:
        if not self.folder.exists(name):
            return None
        data = self.folder.read(name)
        try:
            return json.loads(data)
        except ValueError:
            raise self._damaged(name) from None

    def write_json(self, name: str, value: Any) -> None:
        self.folder.write(name, json.dumps(value, indent=1).encode())

    def read_table(self, name: str) -> pa.Table:
        """An Arrow stream, followed by its SHA-256. Kernels trust what they are given, so it is checked."""
        data = memoryview(self.folder.read(name))
        stream, digest = data[:-_DIGEST_BYTES], data[-_DIGEST_BYTES:]
        if hashlib.sha256(stream).digest() != digest:
            raise self._damaged(name)
        return pa.ipc.open_stream(stream).read_all()

    def write_table(self, name: str, table: pa.Table) -> None:
        sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
            writer.write_table(table)
        stream = sink.getvalue().to_pybytes()
        self.folder.write(name, stream + hashlib.sha256(stream).digest())

    def read_shard(self, file: ShardFile) -> Chunks:
        if not self.folder.exists(file.name):
            raise self._damaged(file.name)
        table = self.read_table(file.name)
        columns = upgrades.chunks({name: table[name].to_numpy() for name in table.column_names[1:]})
        return Chunks(counted_from(table), np.column_stack([columns[name] for name in COLUMNS]))

    def write_shard(self, file: ShardFile, chunks: Chunks) -> ShardFile:
        check_shared(self.folder)
        table = counted_table(chunks.counted)
        for column, name in enumerate(COLUMNS):
            table = table.append_column(name, pa.array(chunks.origins[:, column]))
        self.write_table(file.name, table)
        return file


def counted_table(counted: Counted) -> pa.Table:
    return pa.table({"string": counted.strings.to_arrow(), "count": counted.counts})


def counted_from(table: pa.Table) -> Counted:
    return Counted.of(table["string"].combine_chunks(), table["count"].to_numpy())


class StageCache:
    """Computes a step unless the work folder has its result. Without a work folder it always computes."""

    def __init__(self, work: WorkFolder | None, progress: Progress, prefix: str = "") -> None:
        self._work, self._progress, self._prefix = work, progress, prefix

    def under(self, folder: str) -> "StageCache":
        return StageCache(self._work, self._progress, f"{self._prefix}{folder}/")

    def strings(self, name: str, compute: Callable[[], Counted]) -> Counted:
        return self._step(name, compute, counted_table, counted_from)

    def arrays(self, name: str, compute: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        return self._step(
            name, compute, pa.table, lambda table: {key: table[key].to_numpy() for key in table.column_names}
        )

    def array(self, name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
        return self.arrays(name, lambda: {"count": compute()})["count"]

    def _step(
        self,
        name: str,
        compute: Callable[[], Result],
        to_table: Callable[[Result], pa.Table],
        from_table: Callable[[pa.Table], Result],
    ) -> Result:
        file = f"{self._prefix}{name}.arrows"
        if self._work and self._work.folder.exists(file):
            self._progress.note(f"{name}: taken from the work folder")
            return from_table(self._work.read_table(file))
        result = compute()
        if self._work:
            self._work.write_table(file, to_table(result))
        return result
