"""The figures of a run, as JSON Lines and for TensorBoard."""

import json
import tempfile
import time
import uuid
from pathlib import Path
from typing import Any

from thundertok.errors import ThunderTokError
from thundertok.storage import Folder
from thundertok.storage.records import FORMAT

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
        if time.monotonic() - self._flushed_at > _FLUSH_SECONDS:
            self.flush()

    def flush(self) -> None:
        self._flushed_at = time.monotonic()
        self._folder.write(METRICS, "".join(f"{line}\n" for line in self._lines).encode())
        self._board.flush()
        for path in Path(self._scratch.name).iterdir() if self._scratch else ():
            self._folder.write(f"{TENSORBOARD}/{path.name}", path.read_bytes())

    def close(self) -> None:
        self._board.close()
        self.flush()
        if self._scratch:
            self._scratch.cleanup()
