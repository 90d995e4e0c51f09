"""What reading and writing by URL have in common: drivers, retries, and keeping credentials out of sight."""

import errno
import os
import random
import re
import time
from collections.abc import Callable
from typing import Any, TypeVar

from thundertok.errors import ThunderTokError, require

Result = TypeVar("Result")

BACK_OFF_SECONDS = (0.2, 0.5, 1.0, 2.0, 4.0, 8.0)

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
        # HTTP has no cache to turn off, and its options become arguments of each request.
        return url_to_fs(url) if scheme.startswith("http") else url_to_fs(url, use_listings_cache=False)
    except Exception as error:
        raise ThunderTokError(f"cannot open {redact(url)}: {_reason(error)}") from None


def retry(action: Callable[[], Result], what: str) -> Result:
    """Call `action`, and again after a pause if its error may pass. `what` reads like "read FILE"."""
    pauses = iter(BACK_OFF_SECONDS)
    while True:
        try:
            return action()
        except (ThunderTokError, MemoryError):
            raise
        except Exception as error:
            cause = _cause(error)
            # The driver's exception is left out of the chain, as it may spell out the credentials.
            if not _is_transient(cause):
                raise ThunderTokError(redact(f"cannot {what}: {_reason(cause)}")) from None
            pause = next(pauses, None)
            if pause is None:
                attempts = len(BACK_OFF_SECONDS) + 1
                raise ThunderTokError(
                    redact(f"cannot {what} in {attempts} attempts: {_reason(cause)} Check the connection.")
                ) from None
            time.sleep(pause * random.uniform(0.5, 1.0))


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
    return None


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
