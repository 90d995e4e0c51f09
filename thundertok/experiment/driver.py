"""`experiment`: plan the steps, run those that are left, and report on what there is."""

from contextlib import ExitStack, closing

from thundertok.api import Means
from thundertok.errors import ThunderTokError
from thundertok.experiment.plan import Plan
from thundertok.experiment.schedule import Capacity, Here, OnRay, Runner, run_steps
from thundertok.experiment.steps import Step, forget, unfinished
from thundertok.lm.workers import check_batch, check_local_cluster
from thundertok.storage.records import RUN, check_output, write_record
from thundertok.utils.progress import Progress


def run_experiment(
    plan: Plan, workers: int | None, workers_a_run: int, ray: str | None, progress: Progress
) -> dict[str, str]:
    """Gives the steps that failed, each with its cause. `workers` caps the CPUs, or GPUs, in use."""
    Means(workers)
    _check_inputs(plan)
    folder, run = plan.folder, {"command": "experiment"}
    check_output(folder, run)
    left = steps_left(plan, workers_a_run)
    if len(left) < len(plan.steps):
        progress.note(f"{len(plan.steps) - len(left)} of {len(plan.steps)} steps are done already")
    if not left:
        return {}
    if ray is None and max(workers or 1, workers_a_run) > 1:
        ray = "local"
    with ExitStack() as stack:
        runner: Runner = Here(folder, workers, progress)
        if ray is not None:
            from thundertok.distributed.actors import RaySession

            check_local_cluster(ray, plan.config.training(0).device, or_else="")
            stack.enter_context(closing(RaySession(ray, workers, progress)))
            runner = stack.enter_context(closing(OnRay(folder, _capacity(plan, workers, workers_a_run))))
        write_record(folder, RUN, run)
        forget(folder, left)
        return run_steps(left, runner, folder, progress)


def steps_left(plan: Plan, workers_a_run: int) -> list[Step]:
    if workers_a_run < 1:
        raise ThunderTokError(f"--workers-per-run is {workers_a_run}. Pass 1 or more.")
    for loop in filter(None, (plan.config.training(0), plan.config.tuning(0))):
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


def _capacity(plan: Plan, workers: int | None, workers_a_run: int) -> Capacity:
    import ray

    resources, device = ray.cluster_resources(), plan.config.training(0).device
    cpus, gpus = int(resources.get("CPU", 0)), 0 if device == "cpu" else int(resources.get("GPU", 0))
    if device == "gpu" and not gpus:
        raise ThunderTokError("the cluster has no GPUs. Add some, or pass --set model.device=cpu.")
    if gpus:
        gpus = min(gpus, workers or gpus)
    else:
        cpus = min(cpus, workers or cpus)
    return Capacity(cpus, gpus, workers_a_run, len(plan.tokenizers))
