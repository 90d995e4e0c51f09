"""`experiment`: plan the steps, run those that are left, and report on what there is."""

import math
from collections.abc import Callable
from contextlib import ExitStack, closing
from fractions import Fraction
from functools import partial

from thundertok.distributed.cluster import Cluster, check_count
from thundertok.distributed.connection import open_cluster
from thundertok.errors import ThunderTokError
from thundertok.experiment.inputs import check_apart, check_given, check_inputs
from thundertok.experiment.plan import Plan
from thundertok.experiment.schedule import Capacity, ClusterRunner, Runner, SerialRunner, run_steps
from thundertok.experiment.steps import FORMAT, Step, forget, unfinished
from thundertok.lm.config import LoopConfig, check_batch
from thundertok.storage.records import RUN, check_resumable, write_record
from thundertok.utils.progress import Progress


def run_experiment(
    plan: Plan, workers: int | None, workers_a_run: int | None, ray: str | None, progress: Progress
) -> dict[str, str]:
    """Gives the steps that failed, each with its cause. `workers` caps the CPUs, or GPUs, in use."""
    check_count("--workers", workers)
    check_given(plan.config)
    folder, run = plan.folder, {"command": "experiment"}
    check_resumable(folder, run, newest=FORMAT)
    left = steps_left(plan, 1 if workers_a_run is None else workers_a_run)
    check_apart(plan, left)
    if len(left) < len(plan.steps):
        progress.note(f"{len(plan.steps) - len(left)} of {len(plan.steps)} steps are done already")
    if not left:
        return {}
    check_inputs(plan, left)
    if ray is None and max(workers or 1, workers_a_run or 1) > 1:
        ray = "local"
    device = plan.config.training(0).device
    with open_cluster(ray, workers, progress, device) as cluster, ExitStack() as stack:
        runner: Runner = SerialRunner(folder, workers, progress)
        if cluster.is_remote:
            on_gpu = cluster.place(device, None, "--set model.device=cpu").on_gpu
            runs = sum(each.training in left for each in plan.runs) or sum(s.claim == "run" for s in left)
            batch_size = math.gcd(*(loop.batch_size for loop in _loops(plan)))
            share = partial(even_share, runs=runs, batch_size=batch_size)
            measure = partial(_capacity, cluster, on_gpu, workers, workers_a_run, share, len(plan.tokenizers))
            runner = stack.enter_context(closing(ClusterRunner(cluster, folder, measure)))
        write_record(folder, RUN, {"format": FORMAT, **run})
        forget(folder, left)
        return run_steps(left, runner, folder, progress)


def _capacity(
    cluster: Cluster,
    on_gpu: bool,
    workers: int | None,
    workers_a_run: int | None,
    share_of: Callable[[int], int],
    tokenizers: int,
) -> Capacity:
    """Where nodes may join, steps ask for what the flags name even if it is not there yet."""
    have = cluster.count("GPU" if on_gpu else "CPU")
    most = workers or max(have, workers_a_run or 1) if cluster.can_grow else min(have, workers or have)
    cpus, gpus = (max(cluster.cpus(), 1), most) if on_gpu else (most, 0)
    return Capacity(cpus, gpus, workers_a_run or share_of(gpus), tokenizers)


def even_share(gpus: int, runs: int, batch_size: int) -> int:
    """The GPUs of each run with which all end soonest, were the speed in proportion. Of ties, the fewest."""
    counts = [count for count in range(1, gpus + 1) if batch_size % count == 0]
    return min(counts, key=lambda count: Fraction(math.ceil(runs / (gpus // count)), count), default=1)


def _loops(plan: Plan) -> list[LoopConfig]:
    trainings = [plan.config.training(0, row) for row in plan.config.rows()]
    return list(filter(None, (*trainings, plan.config.tuning(0))))


def steps_left(plan: Plan, workers_a_run: int) -> list[Step]:
    if workers_a_run < 1:
        raise ThunderTokError(f"--workers-per-run is {workers_a_run}. Pass 1 or more.")
    for loop in _loops(plan):
        check_batch(loop, workers_a_run, "--workers-per-run")
    return unfinished(plan.folder, plan.steps, plan.marks)
