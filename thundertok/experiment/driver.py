"""`experiment`: plan the steps, run those that are left, and report on what there is."""

from contextlib import ExitStack, closing
from functools import partial

from thundertok.distributed.cluster import Cluster, check_count
from thundertok.distributed.connection import open_cluster
from thundertok.errors import ThunderTokError
from thundertok.experiment.plan import Plan
from thundertok.experiment.schedule import Capacity, ClusterRunner, Runner, SerialRunner, run_steps
from thundertok.experiment.steps import Step, forget, unfinished
from thundertok.lm.config import check_batch
from thundertok.storage.records import RUN, check_resumable, write_record
from thundertok.utils.progress import Progress


def run_experiment(
    plan: Plan, workers: int | None, workers_a_run: int, ray: str | None, progress: Progress
) -> dict[str, str]:
    """Gives the steps that failed, each with its cause. `workers` caps the CPUs, or GPUs, in use."""
    check_count("--workers", workers)
    _check_inputs(plan)
    folder, run = plan.folder, {"command": "experiment"}
    check_resumable(folder, run)
    left = steps_left(plan, workers_a_run)
    if len(left) < len(plan.steps):
        progress.note(f"{len(plan.steps) - len(left)} of {len(plan.steps)} steps are done already")
    if not left:
        return {}
    if ray is None and max(workers or 1, workers_a_run) > 1:
        ray = "local"
    device = plan.config.training(0).device
    with open_cluster(ray, workers, progress, device) as cluster, ExitStack() as stack:
        runner: Runner = SerialRunner(folder, workers, progress)
        if cluster.is_remote:
            on_gpu = cluster.place(device, None, "--set model.device=cpu").on_gpu
            measure = partial(_capacity, cluster, on_gpu, workers, workers_a_run, len(plan.tokenizers))
            runner = stack.enter_context(closing(ClusterRunner(cluster, folder, measure)))
        write_record(folder, RUN, run)
        forget(folder, left)
        return run_steps(left, runner, folder, progress)


def _capacity(
    cluster: Cluster, on_gpu: bool, workers: int | None, workers_a_run: int, tokenizers: int
) -> Capacity:
    """Where nodes may join, steps ask for what the flags name even if it is not there yet."""
    have = cluster.count("GPU" if on_gpu else "CPU")
    most = workers or max(have, workers_a_run) if cluster.can_grow else min(have, workers or have)
    cpus, gpus = (max(cluster.cpus(), 1), most) if on_gpu else (most, 0)
    return Capacity(cpus, gpus, workers_a_run, tokenizers)


def steps_left(plan: Plan, workers_a_run: int) -> list[Step]:
    if workers_a_run < 1:
        raise ThunderTokError(f"--workers-per-run is {workers_a_run}. Pass 1 or more.")
    trainings = [plan.config.training(0, row) for row in plan.config.rows()]
    for loop in filter(None, (*trainings, plan.config.tuning(0))):
        check_batch(loop, workers_a_run, "--workers-per-run")
    return unfinished(plan.folder, plan.steps)


def _check_inputs(plan: Plan) -> None:
    config = plan.config
    for is_given, wanted in (
        (config.corpus, "a corpus. Pass --corpus"),
        (config.valid, "held-out text. Pass --valid"),
        (config.finetune is None or config.finetune_data, "conversations. Pass --set finetune_data=FILES"),
    ):
        if not is_given:
            raise ThunderTokError(f"the experiment needs {wanted}.")
