"""Ray nodes that run in Spark's executors."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from thundertok.distributed import ray_hooks
from thundertok.errors import ThunderTokError


def __getattr__(name: str) -> Any:
    """Programs import `train_from_spark` from here. It uses training, so it lives above this layer."""
    if name != "train_from_spark":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("thundertok.integrations.spark").train_from_spark


def is_local_mode(spark: Any) -> bool:
    return spark.conf.get("spark.master", "").partition("[")[0] == "local"


@contextmanager
def ray_on_spark_address(spark: Any, settings: Mapping[str, Any] | None) -> Iterator[str]:
    import ray

    if ray.is_initialized():
        yield "auto"
        return
    if is_local_mode(spark) and settings is None:
        yield "local"  # The one executor is this machine, and our own cluster stays on loopback.
        return

    from ray.util.spark import MAX_NUM_WORKER_NODES, setup_ray_cluster, shutdown_ray_cluster

    if ray_hooks.lacks_token():
        raise ThunderTokError(
            "Ray on Spark needs a token. Set RAY_AUTH_TOKEN and spark.executorEnv.RAY_AUTH_TOKEN to one."
        )
    arguments: dict[str, Any] = {
        "max_worker_nodes": MAX_NUM_WORKER_NODES,
        "head_node_options": {"include_dashboard": False},
    }
    # Left to itself, Ray asks for every core of a machine, and waits for ever if an executor has fewer.
    cores = spark.conf.get(
        "spark.executor.cores", "1" if spark.conf.get("spark.master", "") == "yarn" else ""
    )
    if cores and not is_local_mode(spark):
        arguments |= {"num_cpus_worker_node": int(cores), "num_gpus_worker_node": 0}
    address, _ = setup_ray_cluster(**arguments | dict(settings or {}))
    try:
        yield address
    finally:
        shutdown_ray_cluster()
