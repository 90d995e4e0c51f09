"""Training from a Spark DataFrame or table, on Ray nodes that run in Spark's executors.

This is an entry point: unlike the rest of its folder it calls training, and nothing of ours imports it.
"""

import os
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any
from urllib.parse import unquote

from thundertok.api import output_folders, train
from thundertok.distributed import ray_hooks
from thundertok.errors import ThunderTokError, require
from thundertok.outputs import Inputs, check_tokenizer_folders
from thundertok.storage import Folder, redact
from thundertok.tokenizer.tokenizer import Tokenizer
from thundertok.training.config import TrainConfig, sizes_of


def train_from_spark(
    data: Any,
    output: str | os.PathLike[str],
    *,
    text_field: str = "text",
    staging: str | None = None,
    ray_on_spark: Mapping[str, Any] | None = None,
    **options: Any,
) -> Tokenizer:
    """Train on one column of a DataFrame, or of the table of that name. `options` are those of `train`.

    Executors write the column as Parquet below `staging`, Ray's workers read it there, and it is removed
    afterwards: the text never passes through the driver. Every node must reach `staging`, so only Spark's
    local mode can do without it. `ray_on_spark` holds arguments of `ray.util.spark.setup_ray_cluster`.
    Ray is not started if it is initialised already, or if `options` name a cluster with `ray=`.
    """
    texts = _text_column(data, text_field)
    spark = texts.sparkSession
    if staging is None and not _is_local_mode(spark):
        raise ThunderTokError(
            "Spark and Ray exchange the text through storage that every node reaches. "
            'Pass staging="s3a://bucket/tmp", or a shared folder.'
        )
    _check_output(output, list(map(unquote, texts.inputFiles())), options)
    with ExitStack() as stack:
        folder = Folder(staging or stack.enter_context(tempfile.TemporaryDirectory(prefix="thundertok-")))
        folder.check_writable()
        name = f"thundertok-{uuid.uuid4().hex}"
        stack.callback(folder.remove, name)
        corpus = (folder / name).url
        # Ray's nodes take every task slot, so Spark has to finish before they start.
        texts.write.parquet(f"file://{corpus}" if folder.is_local else corpus, compression="zstd")
        if "ray" not in options:
            options["ray"] = stack.enter_context(_ray_address(spark, ray_on_spark))
        return train(corpus, output=output, **options)


def _check_output(output: str | os.PathLike[str], files: list[str], options: Mapping[str, Any]) -> None:
    """`train` would do it only after Spark's work, and does not know the files that Spark reads."""
    config = options.get("config") or TrainConfig()
    if not isinstance(config, TrainConfig):
        files, config = [*files, config], TrainConfig.load(config)
    sizes = sizes_of(TrainConfig(vocab_size=options.get("vocab_size") or config.vocab_size))
    inputs = Inputs(folders=[config.base], files=files)
    check_tokenizer_folders("train", output_folders(output, sizes).values(), inputs, options.get("work_dir"))


def _text_column(data: Any, text_field: str) -> Any:
    sql = require("pyspark.sql", "spark", "Training from Spark")
    from pyspark.errors import AnalysisException

    if isinstance(data, str):
        session = sql.SparkSession.getActiveSession()
        if session is None:
            raise ThunderTokError(f"no Spark session to find the table {data} in. Start one first.")
        try:
            data = session.table(data)
        except AnalysisException as error:
            cause = redact(str(error).splitlines()[0]).partition(". ")[0].rstrip(".")
            raise ThunderTokError(f"cannot read the table {data}: {cause}. Check its name.") from None
    if not isinstance(data, sql.DataFrame):
        raise ThunderTokError(f"cannot train from {type(data).__name__}. Pass a DataFrame or a table's name.")
    try:
        texts = data.select(
            data[f"`{text_field}`" if text_field in data.columns else text_field].alias("text")
        )
    except AnalysisException:
        found = ", ".join(data.columns)
        raise ThunderTokError(f'no column "{text_field}" (found: {found}). Pass text_field.') from None
    kind = texts.dtypes[0][1]
    if not kind.startswith(("string", "varchar", "char", "binary")):
        raise ThunderTokError(f'the column "{text_field}" holds {kind}, not text. Pass text_field.')
    return texts


def _is_local_mode(spark: Any) -> bool:
    return spark.conf.get("spark.master", "").partition("[")[0] == "local"


@contextmanager
def _ray_address(spark: Any, settings: Mapping[str, Any] | None) -> Iterator[str]:
    import ray

    if ray.is_initialized():
        yield "auto"
        return
    if _is_local_mode(spark) and settings is None:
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
    if cores and not _is_local_mode(spark):
        arguments |= {"num_cpus_worker_node": int(cores), "num_gpus_worker_node": 0}
    address, _ = setup_ray_cluster(**arguments | dict(settings or {}))
    try:
        yield address
    finally:
        shutdown_ray_cluster()
