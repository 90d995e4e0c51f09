"""Waiting for room in a cluster: the user is told what for, and it does not last for ever."""

import time

from thundertok.errors import ThunderTokError
from thundertok.utils.progress import Progress

FIRST_NOTE_SECONDS = 5.0
LIMIT_SECONDS = 3600.0  # Spot machines can take long to come back.
_NOTE_SECONDS = 60.0


class Wait:
    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self.restart()

    def restart(self) -> None:
        self._since = time.monotonic()
        self._next_note = self._since + FIRST_NOTE_SECONDS

    def go_on(self, what: str, way_out: str = "add nodes", may_end: bool = True) -> None:
        """Call it again and again for as long as `what` is lacking."""
        now = time.monotonic()
        if may_end and now - self._since > LIMIT_SECONDS:
            raise ThunderTokError(
                f"waited {LIMIT_SECONDS / 60:.0f} minutes for {what}. {way_out[0].upper()}{way_out[1:]}."
            )
        if now >= self._next_note:
            self._next_note = now + _NOTE_SECONDS
            self._progress.note(f"waiting for {what}. If the cluster has no autoscaler, {way_out}.")
