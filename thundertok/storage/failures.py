"""What the exception of a storage driver means."""

import errno
import re
import time
from contextlib import suppress
from typing import Any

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


def asked_wait(error: BaseException) -> float | None:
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
    cause = cause_of(error)
    return isinstance(cause, FileNotFoundError | NotADirectoryError) or status_of(cause) == 404


def cause_of(error: BaseException) -> BaseException:
    """fsspec reports every failed HTTP request as a missing file. Look behind that."""
    cause = error.__cause__
    if isinstance(error, FileNotFoundError) and cause and (status_of(cause) or is_transient(cause)):
        return cause
    return error


def status_of(error: BaseException) -> int | None:
    response = getattr(error, "response", None)
    for holder, name in ((error, "status"), (response, "status_code"), (error, "code")):
        if isinstance(status := getattr(holder, name, None), int):
            return status
    status = _boto_metadata(error).get("HTTPStatusCode")
    return status if status in (429, 500, 502, 503, 504) else None  # s3fs names the others better.


def is_transient(error: BaseException) -> bool:
    if status := status_of(error):
        return status in (408, 429, 500, 502, 503, 504)
    classes = {base.__name__ for base in type(error).__mro__}
    if classes & {"PermissionError", "SSLError", "ClientSSLError"}:
        return False
    return bool(classes & _TRANSIENT_CLASSES) or getattr(error, "errno", None) in _TRANSIENT_NUMBERS


def reason_of(error: BaseException) -> str:
    """For a message, which must still be redacted."""
    if is_missing(error) and not isinstance(error, NotADirectoryError):
        return "not found. Check the path."
    if isinstance(error, PermissionError) or status_of(error) in (401, 403):
        return "permission denied. Check the access rights and credentials."
    if isinstance(error, NotADirectoryError | FileExistsError):
        return "a file is in the way of the folder. Move it, or choose another path."
    if status := status_of(error):
        return f"the server answered {status}."
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return " ".join(str(text).split()).rstrip(".") + "."
