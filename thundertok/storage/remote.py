"""What reading and writing by URL have in common: drivers, and keeping credentials out of sight."""

import os
import re
from typing import Any

from thundertok.errors import ThunderTokError, require
from thundertok.storage.failures import reason_of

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
        raise ThunderTokError(f"cannot open {redact(url)}: {redact(reason_of(error))}") from None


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
