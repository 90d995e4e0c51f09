"""How long a request to storage is tried again."""

import logging
import random
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from thundertok.errors import ThunderTokError
from thundertok.storage.failures import asked_wait, cause_of, is_transient, reason_of, status_of
from thundertok.storage.remote import redact

Result = TypeVar("Result")

ATTEMPTS = 7
LONGEST_PAUSE = 8.0  # Pauses double up to this many seconds, which the sixth reaches.
# The Hub counts requests in windows of five minutes. A cluster may have to sit out several in a row.
RATE_LIMIT_SECONDS = 3600
OUTAGE_SECONDS = 1200.0  # For a server that says it is in trouble, or that has answered before.
_outage_seconds: float | None = None


class Unreachable(ThunderTokError):
    """Storage has failed for longer than we wait, in a way that may pass."""


@dataclass
class Notices:
    """Many threads meet one fault, and the user is told once. `waited` sums the pauses that were told."""

    quiet_until: float = 0.0
    waited: float = 0.0

    def tell(self, notice: str, seconds: float) -> None:
        if (now := time.monotonic()) >= self.quiet_until:
            self.quiet_until, self.waited = now + seconds, self.waited + seconds
            logging.getLogger(__name__).warning(redact(notice))


waits = Notices()


@contextmanager
def waiting_out_outages(seconds: float) -> Iterator[None]:
    """Meanwhile, every request of this process is tried again for that long, if its error may pass."""
    global _outage_seconds
    before, _outage_seconds = _outage_seconds, seconds
    try:
        yield
    finally:
        _outage_seconds = before


def retry(action: Callable[[], Result], what: str, is_reached: bool = False) -> Result:
    """Call `action`, and again after a pause if its error may pass. `what` reads like "read FILE".

    A server that has not been reached yet may be a mistyped one, so it gets only a few attempts.
    """
    try:
        return action()  # Setting tenacity up takes longer than reading a small file, so that comes later.
    except Exception as error:
        first = [error]

    def attempt() -> Result:
        if first:
            raise first.pop()
        return action()

    with explaining(what):
        return patiently(attempt, what, is_reached)()


def patiently(action: Callable[..., Result], what: str, is_reached: bool = False) -> Callable[..., Result]:
    """`action`, which may be a coroutine function, with retries. A rate limit uses up no attempt."""
    import tenacity

    def pause_for_limit(state: Any) -> float:
        asked = asked_wait(cause_of(state.outcome.exception()))
        pause = max(1.0, min(state.idle_for, 60.0) if asked is None else asked)
        if state.idle_for + pause > RATE_LIMIT_SECONDS:
            raise ThunderTokError(
                f"cannot {redact(what)}: the server's rate limit lasts more than {RATE_LIMIT_SECONDS // 60} "
                "minutes. Try again later, with fewer workers or with an account that may ask more often."
            ) from None
        waits.tell(f"the server limits the rate of requests: waiting {pause:.0f} s to {what}", pause)
        return pause * random.uniform(1.0, 1.1)  # So that the workers do not all come back at once.

    def is_given_up(state: Any) -> bool:
        if state.attempt_number >= ATTEMPTS:
            cause = cause_of(state.outcome.exception())
            why = f"cannot {what} in {state.attempt_number} attempts: {reason_of(cause)}"
            usual = OUTAGE_SECONDS if is_reached or status_of(cause) else 0
            if state.seconds_since_start >= (usual if _outage_seconds is None else _outage_seconds):
                raise Unreachable(redact(f"{why} Check the connection.")) from None
            waits.tell(f"{why} Still trying.", 60)
        return False

    within_limits = tenacity.retry(retry=tenacity.retry_if_exception(_is_rate_limit), wait=pause_for_limit)
    back_off = tenacity.wait_exponential(LONGEST_PAUSE / 32, LONGEST_PAUSE)
    return tenacity.retry(
        retry=tenacity.retry_if_exception(lambda error: is_transient(cause_of(error))),
        wait=lambda state: back_off(state) * random.uniform(0.5, 1.0),
        stop=is_given_up,
    )(within_limits(action))


@contextmanager
def explaining(what: str) -> Iterator[None]:
    try:
        yield
    except (ThunderTokError, MemoryError):
        raise
    except Exception as error:  # It is left out of the chain, as it may spell out the credentials.
        raise ThunderTokError(redact(f"cannot {what}: {reason_of(cause_of(error))}")) from None


def _is_rate_limit(error: BaseException) -> bool:
    cause = cause_of(error)
    return status_of(cause) == 429 or (status_of(cause) == 503 and bool(asked_wait(cause)))
