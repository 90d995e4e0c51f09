"""The work folder, in which every stage and round leaves its result so that a run can resume.

docs/formats.md describes the files. Each is written atomically, and none depends on the number of workers.
"""

import hashlib
import json
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from thundertok.corpus import Corpus, ReadOptions
from thundertok.errors import ThunderTokError
from thundertok.storage import Folder
from thundertok.tokenizer.files import Contents
from thundertok.training.chunks import Counted
from thundertok.training.config import TrainConfig, record_of
from thundertok.training.cutting import GROUP, PAGE, Chunks
from thundertok.utils.progress import Progress

FORMAT = 2
_RUN = "run.json"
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

    def claim(self, config: TrainConfig, corpus: Corpus, base: Contents | None) -> bool:
        """Start a run here, or check that the run here is this one. Returns whether it resumes."""
        run: dict[str, Any] = {
            "format": FORMAT,
            "config": record_of(config),
            "reading": vars(corpus.options),
            "corpus": corpus.fingerprint(with_groups=config.balance and not config.balance_by),
        }
        if base is not None:
            run["corpus"]["the base tokenizer"] = base.vocabulary.digest()
        earlier = self.read_json(_RUN)
        if earlier is None:
            if self.folder.names():
                raise ThunderTokError(
                    f"{self.folder} holds other files. Pass --work-dir an empty or new folder."
                )
            self.write_json(_RUN, run)
            return False
        if earlier.get("format") not in range(1, FORMAT + 1):
            raise ThunderTokError(
                f"{self.folder} has format {earlier.get('format')!r}, which this version cannot resume. "
                "Upgrade thundertok, or pass another --work-dir."
            )
        # A key that a later version adds has its default in a run that an earlier one began.
        earlier["config"] = TrainConfig(**earlier["config"]).model_dump(mode="json")
        earlier["reading"] = vars(ReadOptions()) | earlier["reading"]
        changes = [
            f"{key} was {earlier[part].get(key)!r} and is now {value!r}"
            for part in ("config", "reading")
            for key, value in run[part].items()
            if earlier[part].get(key) != value
        ] + _corpus_changes(earlier["corpus"], run["corpus"])
        if changes:
            more = f" (and {len(changes) - 3} more changes)" if len(changes) > 3 else ""
            raise ThunderTokError(
                f"{self.folder} holds another run: {'; '.join(changes[:3])}{more}. "
                "Undo the change to resume, or pass another --work-dir."
            )
        return True

    def _damaged(self, name: str) -> ThunderTokError:
        redo = (
            "chunks.json"
            if name.startswith("chunks/")
            else "the work folder"
            if name == _RUN
            else "that file"
        )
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
        origins = np.empty((len(table), table.num_columns - 2), np.int64)
        if origins.size:
            origins[:, GROUP], origins[:, PAGE] = table["group"], table["page"]
        return Chunks(counted_from(table), origins)

    def write_shard(self, file: ShardFile, chunks: Chunks) -> ShardFile:
        if not self.folder.exists(_RUN):
            raise ThunderTokError(
                f"a worker cannot see {self.folder}. "
                "Pass --work-dir a bucket, or a path that all nodes share."
            )
        table = counted_table(chunks.counted)
        for name, column in (("group", GROUP), ("page", PAGE)) if chunks.origins.size else ():
            table = table.append_column(name, pa.array(chunks.origins[:, column]))
        self.write_table(file.name, table)
        return file


def _corpus_changes(earlier: dict[str, str], now: dict[str, str]) -> list[str]:
    return [
        f"{name} {'is new' if name not in earlier else 'is gone' if name not in now else 'has changed'}"
        for name in sorted(earlier.keys() | now.keys())
        if earlier.get(name) != now.get(name)
    ]


def counted_table(counted: Counted) -> pa.Table:
    return pa.table({"string": counted.strings.to_arrow(), "count": counted.counts})


def counted_from(table: pa.Table) -> Counted:
    return Counted.of(table["string"].combine_chunks(), table["count"].to_numpy())


class Checkpoints:
    """Computes a step unless the work folder has its result. Without a work folder it always computes."""

    def __init__(self, work: WorkFolder | None, progress: Progress, prefix: str = "") -> None:
        self._work, self._progress, self._prefix = work, progress, prefix

    def under(self, folder: str) -> "Checkpoints":
        return Checkpoints(self._work, self._progress, f"{self._prefix}{folder}/")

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
