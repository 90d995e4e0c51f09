"""From the flag `--ray` to a cluster. Ray is imported only if the flag asks for it."""

import logging
import os
import re
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from thundertok.distributed import ray_hooks
from thundertok.distributed.cluster import Cluster
from thundertok.distributed.local import LOOPBACK_ENVIRONMENT, local_cluster
from thundertok.distributed.threads import ThreadCluster
from thundertok.errors import ThunderTokError
from thundertok.storage import redact
from thundertok.utils.progress import Progress
from thundertok.utils.resources import usable_cores

_LOOPBACK = re.compile(r"(\[::ffff:)?127\.|localhost:")
_LOOK_EVERY_SECONDS = 0.5


@contextmanager
def open_cluster(
    address: str | None, cpus: int | None, progress: Progress, device: str = "cpu"
) -> Iterator[Cluster]:
    """It ends only what it started. `cpus` is the size of threads, or of a cluster that is started here.

    Unless `device` is "cpu", that cluster has this machine's GPUs, and then all its cores too.
    """
    if address is None:
        yield ThreadCluster(cpus, progress)
        return
    import ray

    from thundertok.distributed.ray_cluster import RayCluster

    can_grow = address != "local" or ray.is_initialized()
    with ExitStack() as stack:
        with progress.stage("cluster start"):
            if not ray.is_initialized():
                if address == "local":
                    gpus = 0 if device == "cpu" else ThreadCluster().gpus()
                    cpus = cpus if cpus and not gpus else max(usable_cores(), gpus)
                    address = stack.enter_context(local_cluster(cpus_per_node=cpus, gpus=gpus)).address
                _connect(address)
                stack.callback(ray.shutdown)
        stack.enter_context(_repeating_notice_of_compiling())
        yield RayCluster(progress, can_grow)


@contextmanager
def _repeating_notice_of_compiling() -> Iterator[None]:
    """Log it here if any worker of this job compiles kernels."""
    import ray

    from thundertok.kernel.jit import announce, notice_key

    key, finished = notice_key(ray.get_runtime_context().get_job_id()), threading.Event()

    def listen() -> None:
        notice, last_look = None, False
        with suppress(ray.exceptions.RayError):  # The run itself reports a cluster that has died.
            while not (notice or last_look):
                last_look = finished.wait(_LOOK_EVERY_SECONDS)
                notice = ray_hooks.stored_value(key)
        if notice:
            announce(notice.decode())

    listener = threading.Thread(target=listen, name="thundertok-notice", daemon=True)
    listener.start()
    try:
        yield
    finally:
        finished.set()
        listener.join(timeout=2)


def _last_started() -> str:
    """The address of the cluster that was last started on this machine, if any."""
    file = ray_hooks.address_file()
    return file.read_text().strip() if file.exists() else ""


def _connect(address: str) -> None:
    import ray

    advice = (
        "Pass --ray the head's HOST:PORT, or local. To use a dashboard's URL, go through `ray job submit`."
    )
    host, _, port = address.rpartition(":")
    try:
        if address != "auto":
            if "://" in address or not port.isdigit():
                raise ConnectionError("that is no HOST:PORT")
            # Ray would retry for minutes.
            socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
        known = address if address != "auto" else os.environ.get("RAY_ADDRESS") or _last_started()
        if _LOOPBACK.match(known):  # Or Ray would look for it at this machine's outer address, and wait.
            os.environ.update(LOOPBACK_ENVIRONMENT)
            ray_hooks.reread_loopback_setting()
        # Calls queued behind a lost worker fail unread. The driver reports the loss once.
        os.environ.setdefault("RAY_IGNORE_UNHANDLED_ERRORS", "1")
        on_stop = signal.getsignal(signal.SIGTERM)
        ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
        if callable(on_stop) and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, on_stop)  # Ray's own prints a stack, as for a crash.
    except (OSError, OverflowError, ray.exceptions.RayError) as error:
        cause = getattr(error, "strerror", None) or str(error).partition(". ")[0].strip()
        raise ThunderTokError(f"cannot reach a Ray cluster at {redact(address)}: {cause}. {advice}") from None
