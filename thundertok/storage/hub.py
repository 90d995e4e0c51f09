"""Files on the Hugging Face Hub. Its client lists them, and they are then read like any others over HTTP."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

from thundertok.storage.remote import filesystem
from thundertok.storage.retrying import retry


def addresses(fs: Any, paths: Sequence[str]) -> list[str]:
    """Where the Hub serves files of one repository. Its client would search the listing for each."""
    first = retry(lambda: fs.url(paths[0]), f"list hf://{paths[0]}")
    resolved = fs.resolve_path(paths[0])
    inner = getattr(resolved, "path_in_repo", None) or resolved.path
    base, root = first.removesuffix(quote(inner)), paths[0].removesuffix(inner)
    return [base + quote(path.removeprefix(root)) for path in paths]


def headers(url: str) -> dict[str, str]:
    """With this process's own token, so that none travels to the workers."""
    fs = filesystem(url)[0]
    from huggingface_hub.utils import build_hf_headers

    return build_hf_headers(token=fs.token)
