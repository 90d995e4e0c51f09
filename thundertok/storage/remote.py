"""What reading and writing by URL have in common: drivers, retries, and keeping credentials out of sight."""

import errno
import logging
import os
import random
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn, TypeVar

from thundertok.errors import ThunderTokError, require

Result = TypeVar("Result")

BACK_OFF_SECONDS = (0.2, 0.5, 1.0, 2.0, 4.0, 8.0)
# The Hub counts requests in windows of five minutes. A cluster may have to sit out several in a row.
RATE_LIMIT_SECONDS = 3600
_UNTOLD_WAITS = (1.0, 60.0)  # The first and the longest, where a server does not say how long.
_CONNECTIONS = 256  # Each reader keeps one, and a driver's default of 10 would leave the others waiting.

_SCHEME = re.compile(r"[a-z][a-z0-9+.-]+(?=://|::)", re.IGNORECASE)
# A secret key may hold a slash, but "host:8080/a@b" and "hf://datasets/a/b@main" hold no secret.
_USERINFO = re.compile(r"(?<=://)(?:[^/\s?]*@|[^/\s:@]+:(?!\d+/)[^\s@]*@)")
# Outside HTTP a question mark without a "key=value" after it is a glob.
_QUERY = re.compile(r"""(https?://[^\s?]*|://[^\s?]*(?=\?\S*=))\?\S*?(?=[.,:;)'"]*(?:\s|$))""", re.IGNORECASE)

_DRIVERS = {
    "s3": ("s3fs", "s3"),
    "s3a": ("s3fs", "s3"),
    "gs": ("gcsfs", "gcs"),
    "gcs": ("gcsfs", "gcs"),
    "hf": ("huggingface_hub", "hf"),
    "http": ("aiohttp", "http"),
    "https": ("aiohttp", "http"),
}
_TRANSIENT_NUMBERS = {
    errno.EAGAIN,
    errno.EBUSY,
    errno.EHOSTUNREACH,
    errno.EIO,
    errno.ENETUNREACH,
    errno.ESTALE,
    getattr(errno, "EREMOTEIO", errno.EIO),
}
# The drivers are optional, so their exceptions are known by the names of their base classes.
_TRANSIENT_CLASSES = {
    "ClientConnectionError",
    "ClientPayloadError",
    "ConnectionError",
    "HTTPClientError",
    "IncompleteReadError",
    "ResponseParserError",
    "TimeoutError",
    "TransportError",
}


def redact(text: object) -> str:
    """`text` without the user names, passwords and query strings of the URLs in it.

    >>> redact("cannot read https://me:secret@example.org/a.txt?token=secret: timed out")
    'cannot read https://example.org/a.txt: timed out'
    """
    return _QUERY.sub(r"\1", _USERINFO.sub("", str(text)))


def local_path(location: str | os.PathLike[str]) -> str | None:
    """The absolute path of a local location, or None for a URL of other storage."""
    text = os.fspath(location)
    if text.startswith("file://"):
        text = text.removeprefix("file://")
    elif "://" in text and _SCHEME.match(text):
        return None
    # Not `resolve`: a link keeps its own name, and with it its extension.
    return os.path.abspath(os.path.expanduser(text))  # noqa: PTH100, PTH111


def filesystem(url: str) -> tuple[Any, str]:
    """The fsspec file system of `url`, with no cache of listings, and the path within it."""
    from fsspec.core import url_to_fs

    scheme = url.partition("://")[0].lower()
    if scheme in _DRIVERS:
        require(*_DRIVERS[scheme], f"{scheme}://")
        if not scheme.startswith("http") and _USERINFO.search(url):
            raise ThunderTokError(
                f"{redact(url)}: {scheme}:// takes no credentials in the URL. Put them in the environment."
            )
    try:
        return url_to_fs(url, **_options(scheme))
    except Exception as error:
        raise ThunderTokError(f"cannot open {redact(url)}: {_reason(error)}") from None


def _options(scheme: str) -> dict[str, Any]:
    from fsspec.config import conf

    if scheme.startswith("http"):  # It has no cache to turn off. Other options would go to each request.
        return {"get_client": _http_session}
    options: dict[str, Any] = {"use_listings_cache": False}
    if scheme in ("s3", "s3a"):
        own = conf.get("s3", {}).get("config_kwargs", {})
        options["config_kwargs"] = {"max_pool_connections": _CONNECTIONS} | own
    return options


async def _http_session(**options: Any) -> Any:
    from urllib.request import getproxies

    import aiohttp

    defaults: dict[str, Any] = {
        "trust_env": bool({"http", "https"} & getproxies().keys()),  # It slows each request down.
        "timeout": aiohttp.ClientTimeout(total=None, sock_connect=30, sock_read=60),
        "requote_redirect_url": False,  # That would break a signature.
    }
    if "connector" not in options:
        defaults["connector"] = aiohttp.TCPConnector(limit=0)
    return aiohttp.ClientSession(**defaults | options)


def retry(action: Callable[[], Result], what: str) -> Result:
    """Call `action`, and again after a pause if its error may pass. `what` reads like "read FILE"."""
    patience = Patience(what)
    while True:
        try:
            return action()
        except Exception as error:
            time.sleep(patience.pause_after(error))


class Unreachable(ThunderTokError):
    """Storage has failed for longer than we wait, in a way that may pass."""


@contextmanager
def waiting_out_outages(seconds: float) -> Iterator[None]:
    """Meanwhile, every request of this process is tried again for that long, if its error may pass."""
    before, Patience.outage_seconds = Patience.outage_seconds, seconds
    try:
        yield
    finally:
        Patience.outage_seconds = before


class Patience:
    """How long one request is tried again. A rate limit is waited out, and uses up no attempt."""

    waited = 0.0  # The seconds for which rate limits have held up this process.
    outage_seconds = 0.0
    _quiet_until = 0.0  # Many threads meet one limit, and the user is told once.

    def __init__(self, what: str) -> None:
        self._what = what
        self._failures = 0
        self._limited = 0.0
        self._failing_since: float | None = None

    def pause_after(self, error: Exception) -> float:
        """The seconds to wait before the next attempt. Raises if there should be none."""
        if isinstance(error, ThunderTokError | MemoryError):
            raise error
        cause = _cause(error)
        if not _is_transient(cause):
            self._give_up(f": {_reason(cause)}")
        if _status(cause) == 429 or (_status(cause) == 503 and _asked_wait(cause)):
            return self._wait_out(_asked_wait(cause))
        self._failures += 1
        self._failing_since = self._failing_since or time.monotonic()
        if self._failures > len(BACK_OFF_SECONDS):
            why = f" in {self._failures} attempts: {_reason(cause)}"
            if time.monotonic() - self._failing_since >= Patience.outage_seconds:
                self._give_up(f"{why} Check the connection.", Unreachable)
            if (now := time.monotonic()) >= Patience._quiet_until:
                Patience._quiet_until = now + 60
                logging.getLogger(__name__).warning(redact(f"cannot {self._what}{why} Still trying."))
        return BACK_OFF_SECONDS[min(self._failures, len(BACK_OFF_SECONDS)) - 1] * random.uniform(0.5, 1.0)

    def _wait_out(self, asked: float | None) -> float:
        first, longest = _UNTOLD_WAITS
        pause = max(first, min(self._limited, longest) if asked is None else asked)
        self._limited += pause
        if self._limited > RATE_LIMIT_SECONDS:
            self._give_up(
                f": the server's rate limit lasts more than {RATE_LIMIT_SECONDS // 60} minutes. "
                "Try again later, with fewer workers or with an account that may ask more often."
            )
        if (now := time.monotonic()) >= Patience._quiet_until:
            Patience._quiet_until, Patience.waited = now + pause, Patience.waited + pause
            notice = f"the server limits the rate of requests: waiting {pause:.0f} s to {self._what}"
            logging.getLogger(__name__).warning(redact(notice))
        return pause * random.uniform(1.0, 1.1)  # So that the workers do not all come back at once.

    def _give_up(self, why: str, kind: type[ThunderTokError] = ThunderTokError) -> NoReturn:
        # The driver's exception is left out of the chain, as it may spell out the credentials.
        raise kind(redact(f"cannot {self._what}{why}")) from None


def _asked_wait(error: BaseException) -> float | None:
    """The seconds in `Retry-After`, or else in the Hub's `RateLimit: "resolvers";r=0;t=55`."""
    from email.utils import parsedate_to_datetime

    if metadata := _boto_metadata(error):
        found = metadata.get("HTTPHeaders")
    else:
        found = getattr(error, "headers", None) or getattr(getattr(error, "response", None), "headers", None)
    headers = {name.lower(): value.strip() for name, value in (found or {}).items()}
    if (after := headers.get("retry-after", "")).isdecimal():
        return float(after)
    with suppress(ValueError, OverflowError):
        return max(0.0, parsedate_to_datetime(after).timestamp() - time.time())
    reset = re.search(r"\br=0\s*;\s*t=(\d+)", headers.get("ratelimit", ""))
    return float(reset[1]) if reset else None


def _boto_metadata(error: BaseException) -> dict[str, Any]:
    """s3fs raises an `OSError`, whose cause holds the server's answer."""
    response = getattr(error.__cause__ or error, "response", None)
    return response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}


def is_missing(error: BaseException) -> bool:
    """Whether `error` says that nothing is there, rather than that the server could not be asked."""
    cause = _cause(error)
    return isinstance(cause, FileNotFoundError | NotADirectoryError) or _status(cause) == 404


def _cause(error: BaseException) -> BaseException:
    """fsspec reports every failed HTTP request as a missing file. Look behind that."""
    cause = error.__cause__
    if isinstance(error, FileNotFoundError) and cause and (_status(cause) or _is_transient(cause)):
        return cause
    return error


def _status(error: BaseException) -> int | None:
    response = getattr(error, "response", None)
    for holder, name in ((error, "status"), (response, "status_code"), (error, "code")):
        if isinstance(status := getattr(holder, name, None), int):
            return status
    status = _boto_metadata(error).get("HTTPStatusCode")
    return status if status in (429, 500, 502, 503, 504) else None  # s3fs names the others better.


def _is_transient(error: BaseException) -> bool:
    if status := _status(error):
        return status in (408, 429, 500, 502, 503, 504)
    classes = {base.__name__ for base in type(error).__mro__}
    if classes & {"PermissionError", "SSLError", "ClientSSLError"}:
        return False
    return bool(classes & _TRANSIENT_CLASSES) or getattr(error, "errno", None) in _TRANSIENT_NUMBERS


def _reason(error: BaseException) -> str:
    if is_missing(error) and not isinstance(error, NotADirectoryError):
        return "not found. Check the path."
    if isinstance(error, PermissionError) or _status(error) in (401, 403):
        return "permission denied. Check the access rights and credentials."
    if isinstance(error, NotADirectoryError | FileExistsError):
        return "a file is in the way of the folder. Move it, or choose another path."
    if status := _status(error):
        return f"the server answered {status}."
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return redact(" ".join(str(text).split())).rstrip(".") + "."
