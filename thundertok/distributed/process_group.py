"""A process group of torch: this process alone, or the workers of Ray Train."""

import logging
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from typing import Any

import torch
import torch.distributed as dist

from thundertok.distributed.cluster import Cluster, Placement, last_line
from thundertok.distributed.local import LOOPBACK_INTERFACES
from thundertok.distributed.worker_logs import relaying_output, relaying_warnings
from thundertok.errors import ThunderTokError
from thundertok.storage.remote import redact
from thundertok.storage.retrying import Unreachable
from thundertok.utils.process import environment, in_background

Tell = Callable[[Any], None]
Work = Callable[[torch.device, Tell], None]

_OLDEST_RAY_TRAIN = (2, 61)
_START_ATTEMPTS = 15  # Of a minute each: long enough for an autoscaler to replace a lost machine.


class Saved:
    """What a rank tells when the work so far is safe. The count of restarts then begins anew."""


def run_process_group(
    cluster: Cluster, work: Work, placement: Placement, restarts: int, tell: Tell, show_logs: bool = False
) -> None:
    """Run `work` in every rank. What a rank tells arrives at `tell`, in this process.

    So do the warnings that it logs, and with `show_logs` all that it prints.
    """
    if cluster.is_remote:
        _check_ray_train()
        _run_on_ray(cluster.share(partial(_heard, work, show_logs)), placement, restarts, tell)
    else:
        _run_here(work, placement, lambda event: None if isinstance(event, Saved) else tell(event))


def _heard(work: Work, show_logs: bool, device: torch.device, tell: Tell) -> None:
    def say(line: str) -> None:
        tell(f"worker {dist.get_rank()}: {redact(line)}")

    with relaying_output(say) if show_logs else relaying_warnings(say):
        work(device, tell)


def _check_ray_train() -> None:
    found, oldest = version("ray"), ".".join(map(str, _OLDEST_RAY_TRAIN))
    if tuple(map(int, found.split(".")[:2])) < _OLDEST_RAY_TRAIN:
        raise ThunderTokError(
            f"training a language model on a cluster needs Ray {oldest} or later, and this is Ray {found}. "
            f"Install 'ray[train]>={oldest}' on every node, or pass --workers 1 without --ray."
        )


def _run_here(work: Work, placement: Placement, tell: Tell) -> None:
    """As the only worker, which needs no cluster."""
    alone = {"RANK": "0", "LOCAL_RANK": "0", "WORLD_SIZE": "1"}
    alone = {name: value for name, value in alone.items() if name not in os.environ}
    backend, device = ("nccl", torch.device("cuda:0")) if placement.on_gpu else ("gloo", None)
    with environment(alone | LOOPBACK_INTERFACES):
        dist.init_process_group(backend, store=dist.HashStore(), rank=0, world_size=1, device_id=device)
        try:
            work(device or torch.device("cpu"), tell)
        finally:
            dist.destroy_process_group()


def _run_on_ray(work: Any, placement: Placement, restarts: int, tell: Tell) -> None:
    """Start the workers again after a failure, unless it is one that would come back."""
    import ray
    from ray.util.queue import Queue

    here = {"ray.io/node-id": ray.get_runtime_context().get_node_id()}
    events = Queue(actor_options={"num_cpus": 0, "label_selector": here})
    try:
        keep_trying(lambda hear: _relay(lambda: _fit(work, placement, events), events, hear), restarts, tell)
    finally:
        events.shutdown(force=True)


def keep_trying(attempt: Callable[[Tell], None], restarts: int, tell: Tell) -> None:
    """At most `restarts` more times with nothing saved in between."""
    import ray.train

    failures = 0

    def hear(event: Any) -> None:
        nonlocal failures
        if isinstance(event, Saved):
            failures = 0
        else:
            tell(event)

    while True:
        try:
            return attempt(hear)
        except Unreachable as error:
            if failures >= restarts:
                raise
            loss = str(error).rstrip(".")
        except ray.train.TrainingFailedError as error:
            if failures >= restarts or isinstance(error, ray.train.ControllerError):
                raise ThunderTokError(
                    f"the workers failed ({_cause(error)}). The same command resumes; with "
                    "--set worker_logs=true it shows what they print."
                ) from error
            loss = f"a worker was lost ({_cause(error)})"
        failures += 1
        tell(f"{loss}; starting again from the last checkpoint")


def _cause(error: Exception) -> str:
    failures = getattr(error, "worker_failures", None) or {0: getattr(error, "controller_failure", error)}
    first = next(iter(failures.values()))
    return last_line(getattr(first, "health_check_failure", first))


def _relay(fit: Callable[[], None], events: Any, tell: Tell) -> None:
    """Ray Train waits on a thread. On the main one it would take Ctrl-C over, and exit with status 0."""
    outcome, refusal, finished = in_background(fit), None, False
    while not finished:
        with suppress(TimeoutError):
            outcome.exception(timeout=0.5)
        finished = outcome.done()
        for event in events.get_nowait_batch(events.qsize()):
            if isinstance(event, ThunderTokError):
                refusal = refusal or event
            else:
                tell(event)
    if refusal:
        raise refusal
    outcome.result()


def _fit(work: Any, placement: Placement, events: Any) -> None:
    from ray.train.v2.api.config import FailureConfig, RunConfig, ScalingConfig
    from ray.train.v2.torch.torch_trainer import TorchTrainer

    from thundertok.distributed.rendezvous import Rendezvous

    logging.getLogger("ray.train").setLevel(logging.ERROR)
    # Ray Train's own state is of no use to a later run, so it stays out of the user's folder.
    with tempfile.TemporaryDirectory() as scratch:
        TorchTrainer(
            _work,
            train_loop_config={"work": work, "placement": placement, "events": events},
            torch_config=Rendezvous(backend="nccl" if placement.on_gpu else "gloo"),
            scaling_config=ScalingConfig(
                num_workers=placement.workers,
                use_gpu=placement.on_gpu,
                resources_per_worker={"GPU": 1} if placement.on_gpu else {"CPU": placement.threads},
            ),
            run_config=RunConfig(
                storage_path=scratch, failure_config=FailureConfig(controller_failure_limit=_START_ATTEMPTS)
            ),
        ).fit()


def _work(given: dict[str, Any]) -> None:
    import ray
    from ray.train.torch import get_device

    placement, device = given["placement"], torch.device("cpu")
    if placement.on_gpu:
        device = get_device()
        torch.cuda.set_device(device)
        os.environ["LOCAL_RANK"] = str(device.index)  # DeepSpeed picks its GPU by this.
    else:
        torch.set_num_threads(placement.threads)
    try:
        ray.get(given["work"])(device, given["events"].put)
    except ThunderTokError as error:
        given["events"].put((Unreachable if isinstance(error, Unreachable) else ThunderTokError)(str(error)))
        raise
