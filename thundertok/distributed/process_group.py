"""A process group of torch: this process alone, or the workers of Ray Train."""

import logging
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from typing import Any

import torch
import torch.distributed as dist

from thundertok.distributed.cluster import Cluster, Placement, last_line
from thundertok.errors import ThunderTokError
from thundertok.utils.process import environment, in_background

Tell = Callable[[Any], None]
Work = Callable[[torch.device, Tell], None]

_OLDEST_RAY_TRAIN = (2, 61)
_START_ATTEMPTS = 15  # Of a minute each: long enough for an autoscaler to replace a lost machine.


def run_process_group(cluster: Cluster, work: Work, placement: Placement, restarts: int, tell: Tell) -> None:
    """Run `work` in every rank. What a rank tells arrives at `tell`, in this process."""
    if cluster.is_remote:
        _check_ray_train()
        _run_on_ray(cluster.share(work), placement, restarts, tell)
    else:
        _run_here(work, placement, tell)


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
    if sys.platform == "linux":
        alone |= {"GLOO_SOCKET_IFNAME": "lo", "NCCL_SOCKET_IFNAME": "lo"}
    backend, device = ("nccl", "cuda:0") if placement.on_gpu else ("gloo", "cpu")
    with environment({name: value for name, value in alone.items() if name not in os.environ}):
        dist.init_process_group(backend, store=dist.HashStore(), rank=0, world_size=1)
        try:
            work(torch.device(device), tell)
        finally:
            if deepspeed := sys.modules.get("deepspeed"):  # It would hand this group to the next run.
                deepspeed.utils.groups._WORLD_GROUP = None
            dist.destroy_process_group()


def _run_on_ray(work: Any, placement: Placement, restarts: int, tell: Tell) -> None:
    """Start the workers again after a failure, unless it is one that would come back."""
    import ray.train
    from ray.util.queue import Queue

    here = {"ray.io/node-id": ray.get_runtime_context().get_node_id()}
    events = Queue(actor_options={"num_cpus": 0, "label_selector": here})
    try:
        for restarts_left in range(restarts, -1, -1):
            try:
                _relay(lambda: _fit(work, placement, events), events, tell)
                return
            except ray.train.TrainingFailedError as error:
                cause = _cause(error)
                if not restarts_left or isinstance(error, ray.train.ControllerError):
                    raise ThunderTokError(
                        f"the workers failed ({cause}). See Ray's logs; the same command resumes."
                    ) from error
                tell(f"a worker was lost ({cause}); starting again from the last checkpoint")
    finally:
        events.shutdown(force=True)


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
    from ray.train.torch import TorchConfig
    from ray.train.v2.api.config import FailureConfig, RunConfig, ScalingConfig
    from ray.train.v2.torch.torch_trainer import TorchTrainer

    logging.getLogger("ray.train").setLevel(logging.ERROR)
    # Ray Train's own state is of no use to a later run, so it stays out of the user's folder.
    with tempfile.TemporaryDirectory() as scratch:
        TorchTrainer(
            _work,
            train_loop_config={"work": work, "placement": placement, "events": events},
            torch_config=TorchConfig(backend="nccl" if placement.on_gpu else "gloo"),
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
        given["events"].put(ThunderTokError(str(error)))
        raise
