"""Where the loop runs: in this process, or on the workers of Ray Train."""

import logging
import os
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from threading import Thread
from typing import Any

import torch
import torch.distributed as dist

from thundertok.errors import ThunderTokError
from thundertok.lm import loop
from thundertok.lm.config import LoopConfig
from thundertok.storage import redact

_START_ATTEMPTS = 15  # Of a minute each: long enough for an autoscaler to replace a lost machine.


@dataclass(frozen=True)
class Placement:
    workers: int
    on_gpu: bool
    threads: int = 1


def check_batch(config: LoopConfig, workers: int, flag: str = "--workers") -> None:
    if config.batch_size % workers:
        raise ThunderTokError(
            f"batch_size {config.batch_size} does not divide among {workers} workers. Pass {flag} "
            f"{_dividing(config, workers)}, or set batch_size to a multiple of {workers}."
        )


def _dividing(config: LoopConfig, most: int) -> int:
    return next(count for count in range(most, 0, -1) if config.batch_size % count == 0)


def place(config: LoopConfig, workers: int | None, gpus: int, node_cpus: list[int], where: str) -> Placement:
    """One worker a GPU if there are any, or else one a CPU, as far as the batch divides."""
    on_gpu = config.device == "gpu" or (config.device == "auto" and gpus > 0)
    have, unit = (gpus, "GPU") if on_gpu else (sum(node_cpus), "CPU")
    if (workers or 1) > have:
        way_out = "pass fewer --workers" if have or not on_gpu else "--set device=cpu"
        raise ThunderTokError(
            f"the run needs {workers or 1} {unit}(s), and {where} has {have}. Add some, or {way_out}."
        )
    count = workers or _dividing(config, have)
    if on_gpu:
        return Placement(count, True)
    return Placement(count, False, threads_each(count, node_cpus))


def threads_each(workers: int, node_cpus: list[int]) -> int:
    """The most with which that many workers still fit on the nodes."""
    return next(n for n in range(max(node_cpus), 0, -1) if sum(cpus // n for cpus in node_cpus) >= workers)


def check_local_cluster(ray: str | None, device: str, or_else: str = "--workers 1 without --ray") -> None:
    """It would leave this machine's GPUs idle without a word."""
    if ray == "local" and device != "cpu" and torch.cuda.device_count():
        way_out = f", or pass {or_else}" if or_else else ""
        raise ThunderTokError(
            f"the private local cluster has no GPUs. Run `ray start --head` and pass --ray auto{way_out}."
        )


def cluster_devices() -> tuple[int, list[int]]:
    """The GPUs of the whole cluster, and the CPUs of each node."""
    import ray

    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    gpus = sum(int(node.get("GPU", 0)) for node in nodes)
    return gpus, [int(node.get("CPU", 0)) for node in nodes]


def place_on_cluster(config: LoopConfig, workers: int | None) -> Placement:
    return place(config, workers, *cluster_devices(), "the cluster")


def run_here(job: loop.Job, placement: Placement, tell: loop.Tell) -> None:
    """As the only worker, which needs no cluster."""
    alone = {"RANK": "0", "LOCAL_RANK": "0", "WORLD_SIZE": "1"}
    if sys.platform == "linux":
        alone |= {"GLOO_SOCKET_IFNAME": "lo", "NCCL_SOCKET_IFNAME": "lo"}
    added = {name: value for name, value in alone.items() if name not in os.environ}
    os.environ.update(added)
    dist.init_process_group(
        "nccl" if placement.on_gpu else "gloo", store=dist.HashStore(), rank=0, world_size=1
    )
    try:
        loop.run(job, torch.device("cuda:0" if placement.on_gpu else "cpu"), tell)
    finally:
        if deepspeed := sys.modules.get("deepspeed"):  # It would hand this group to the next run.
            deepspeed.utils.groups._WORLD_GROUP = None
        dist.destroy_process_group()
        for name in added:
            del os.environ[name]


def run_on_ray(job: loop.Job, placement: Placement, tell: loop.Tell) -> None:
    """Start the workers again after a failure, unless it is one that would come back."""
    import ray.train
    from ray.util.queue import Queue

    here = {"ray.io/node-id": ray.get_runtime_context().get_node_id()}
    events = Queue(actor_options={"num_cpus": 0, "label_selector": here})
    shared = ray.put(job)
    try:
        for restarts_left in range(job.config.max_restarts, -1, -1):
            try:
                _relay(lambda: _fit(shared, placement, events), events, tell)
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
    lines = str(getattr(first, "health_check_failure", first)).strip().splitlines() or [type(first).__name__]
    return redact(lines[-1][:200].rstrip("."))


def _relay(fit: Callable[[], None], events: Any, tell: loop.Tell) -> None:
    """Ray Train waits on a thread. On the main one it would take Ctrl-C over, and exit with status 0."""
    outcome: Future[None] = Future()

    def wait() -> None:
        try:
            fit()
            outcome.set_result(None)
        except BaseException as error:
            outcome.set_exception(error)

    Thread(target=wait, daemon=True).start()
    refusal, finished = None, False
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


def _fit(job: Any, placement: Placement, events: Any) -> None:
    from ray.train.torch import TorchConfig
    from ray.train.v2.api.config import FailureConfig, RunConfig, ScalingConfig
    from ray.train.v2.torch.torch_trainer import TorchTrainer

    logging.getLogger("ray.train").setLevel(logging.ERROR)
    # Ray Train's own state is of no use to a later run, so it stays out of the user's folder.
    with tempfile.TemporaryDirectory() as scratch:
        TorchTrainer(
            _work,
            train_loop_config={"job": job, "placement": placement, "events": events},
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
        loop.run(ray.get(given["job"]), device, given["events"].put)
    except ThunderTokError as error:
        given["events"].put(ThunderTokError(str(error)))
        raise
