"""The figures of a run, as JSON Lines and for TensorBoard."""

import json
import tempfile
import time
import uuid
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from thundertok.errors import ThunderTokError
from thundertok.storage import Folder
from thundertok.storage.records import FORMAT
from thundertok.storage.retrying import Unreachable, waiting_out_outages
from thundertok.utils.process import in_background

METRICS, TENSORBOARD = "metrics.jsonl", "tensorboard"
_FLUSH_SECONDS = 20


def read_metrics(folder: Folder) -> list[dict[str, Any]]:
    data = folder.read(METRICS) if folder.exists(METRICS) else b""
    try:
        return [json.loads(line) for line in data.splitlines()]
    except ValueError:
        raise ThunderTokError(f"{folder / METRICS} is damaged. Delete it to go on without it.") from None


class Journal:
    """Opened at the step where a run resumes. What an earlier attempt logged beyond that is dropped."""

    def __init__(self, folder: Folder, step: int) -> None:
        from tensorboardX import SummaryWriter

        self._folder, self._flushed_at = folder, 0.0
        self._upload: Future[None] | None = None
        earlier = read_metrics(folder) if step else []
        self._lines = [json.dumps(record) for record in earlier if record["step"] <= step]
        # An object store cannot append, so there the event file is written here and copied.
        self._scratch = None if folder.is_local else tempfile.TemporaryDirectory()
        self._board = SummaryWriter(
            self._scratch.name if self._scratch else (folder / TENSORBOARD).url,
            purge_step=step + 1 if step else 0,
            flush_secs=_FLUSH_SECONDS,
            filename_suffix=f".{uuid.uuid4().hex[:8]}",
        )

    def add(self, record: dict[str, Any]) -> None:
        self._lines.append(json.dumps({"format": FORMAT, **record}))
        for name, value in record.items():
            if name != "step":
                self._board.add_scalar(name, value, record["step"])
        # Storage that is slow or down must not hold the steps up. What fails here is written with the next.
        if time.monotonic() - self._flushed_at > _FLUSH_SECONDS and (not self._upload or self._upload.done()):
            self._upload = in_background(partial(self._write, self._files()))

    def flush(self) -> None:
        if self._upload:
            wait([self._upload])
        self._write(self._files())

    def _files(self) -> dict[str, bytes]:
        self._flushed_at = time.monotonic()
        self._board.flush()
        events = Path(self._scratch.name).iterdir() if self._scratch else ()
        lines = "".join(f"{line}\n" for line in self._lines).encode()
        return {METRICS: lines} | {f"{TENSORBOARD}/{path.name}": path.read_bytes() for path in events}

    def _write(self, files: dict[str, bytes]) -> None:
        for name, data in files.items():
            self._folder.write(name, data)

    def close(self) -> None:
        """A checkpoint is saved only after a flush, so a failure here loses no line that a resume keeps."""
        self._board.close()
        with waiting_out_outages(0), suppress(Unreachable):
            self.flush()
        if self._scratch:
            self._scratch.cleanup()
