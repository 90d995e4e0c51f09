"""What the cluster layer uses of Ray beyond its published interface. Each has a way to do without."""

import os
import sys
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any


def reread_loopback_setting() -> None:
    """Ray reads on import whether it keeps to loopback. Without this hook, a later change has no effect."""
    constants: Any = sys.modules.get("ray._private.ray_constants")
    if hasattr(constants, "ENABLE_RAY_CLUSTER"):
        default = str(sys.platform not in ("darwin", "win32"))
        setting = os.environ.get("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", default)
        constants.ENABLE_RAY_CLUSTER = setting.lower() in ("1", "true")


def reread_token() -> None:
    """Ray reads its token once. Without this hook, it keeps the one that it read first."""
    if reset := _hook("_private.authentication_test_utils", "reset_auth_token_state"):
        reset()


def lacks_token() -> bool:
    """Whether Ray wants a token and finds none. Without this hook, Ray says so itself, only later."""
    check = _hook("_private.authentication.authentication_token_setup", "ensure_token_if_auth_enabled")
    refusal = _hook("exceptions", "AuthenticationError")
    if check and refusal:
        try:
            check(create_token_if_missing=False)
        except refusal:
            return True
    return False


def address_file() -> Path:
    """Where Ray's commands look for a cluster when they are given no address."""
    if find := _hook("_common.utils", "get_ray_address_file"):
        return Path(find(None))
    temp = os.environ.get("RAY_TMPDIR") or (sys.platform == "linux" and os.environ.get("TMPDIR")) or "/tmp"
    return Path(temp, "ray", "ray_current_cluster")


def stored_value(key: str) -> bytes | None:
    """From the key-value store of the cluster that this process has joined. None without the hook."""
    get = _hook("experimental.internal_kv", "_internal_kv_get")
    return get(key) if get else None


def api_server_at_home(home: Path) -> AbstractContextManager[Any]:
    """An API server that starts within the block gets this HOME. Without the hook it keeps the real one."""
    from unittest.mock import patch

    start = _hook("_private.services", "start_api_server")
    if not start:
        return nullcontext()
    return patch("ray._private.services.start_api_server", patch.dict(os.environ, HOME=str(home))(start))


def _hook(module: str, name: str) -> Any:
    try:
        return getattr(import_module(f"ray.{module}"), name, None)
    except ImportError:
        return None
