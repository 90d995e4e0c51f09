import os
import secrets
import shutil
import subprocess
import sys
from pathlib import Path
from pydoc_data.topics import topics

import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import thundertok
from thundertok import ThunderTokError
from thundertok.distributed.spark import train_from_spark

sql = pytest.importorskip("pyspark.sql")
pytestmark = pytest.mark.skipif(not shutil.which("java"), reason="Spark needs Java")

EXAMPLE = Path(__file__).resolve().parents[2] / "distributed/spark/train_from_table.py"
TEXTS = sorted(topics.values())[:20]
SIZE = 1000


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    output = tmp_path_factory.mktemp("threads")
    thundertok.train(iter(TEXTS), output=output, vocab_size=SIZE)
    return (output / "tokenizer.json").read_bytes()


@pytest.fixture(scope="module")
def parquet(tmp_path_factory):
    path = tmp_path_factory.mktemp("corpus") / "pages.parquet"
    pq.write_table(
        pa.table({"id": range(len(TEXTS) + 1), "page": [{"body": t} for t in [*TEXTS, None]]}), path
    )
    return path


class TestLocalMode:
    @pytest.fixture(scope="class")
    @classmethod
    def spark(cls, tmp_path_factory, parquet):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
            patch.setenv("PYSPARK_PYTHON", sys.executable)
            settings = {
                "spark.ui.enabled": "false",
                "spark.sql.warehouse.dir": tmp_path_factory.mktemp("tables"),
            }
            with sql.SparkSession.builder.master("local[1]").config(map=settings).getOrCreate() as spark:
                spark.read.parquet(str(parquet)).repartition(3).createOrReplaceTempView("pages")
                yield spark

    def test_a_table_gives_the_same_bytes_as_its_texts(self, spark, expected, tmp_path):
        staging = tmp_path / "staging"
        train_from_spark(
            "pages", tmp_path / "out", text_field="page.body", vocab_size=SIZE, staging=str(staging)
        )
        assert (tmp_path / "out/tokenizer.json").read_bytes() == expected
        assert not list(staging.iterdir())

    @pytest.mark.parametrize(
        ("field", "message"),
        [("text", r'no column "text" \(found: id, page\)'), ("id", "holds bigint, not text")],
    )
    def test_a_wrong_column_is_named(self, spark, tmp_path, field, message):
        with pytest.raises(ThunderTokError, match=message):
            train_from_spark(spark.table("pages"), tmp_path, text_field=field, vocab_size=SIZE)

    def test_the_output_is_checked_before_spark_works(self, spark, tmp_path):
        file = tmp_path / "my texts/500/training.json"
        file.parent.mkdir(parents=True)
        file.write_text('{"text": "mine"}')
        options = {"vocab_size": [500, SIZE], "staging": str(tmp_path / "staging")}
        for data, message in (
            (spark.read.schema("text string").json(str(file)), "is an input"),
            (spark.sql("select 'a' as text"), "that `train` did not write"),
        ):
            with pytest.raises(ThunderTokError, match=message):
                train_from_spark(data, tmp_path / "my texts", **options)
        assert not (tmp_path / "staging").exists()

    def test_a_missing_table_is_named(self, spark, tmp_path):
        with pytest.raises(ThunderTokError, match="cannot read the table nowhere"):
            train_from_spark("nowhere", tmp_path, vocab_size=SIZE)


@pytest.mark.skipif(
    any(link.isup for name, link in psutil.net_if_stats().items() if name != "lo"),
    reason="Ray on Spark opens its ports: run the tests where there is only loopback",
)
def test_the_example_trains_on_ray_nodes_inside_an_executor(parquet, expected, tmp_path):
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    environment = os.environ | {
        "HOME": str(tmp_path),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYSPARK_PYTHON": sys.executable,
        "PYSPARK_SUBMIT_ARGS": "--master local-cluster[1,1,1024] --conf spark.ui.enabled=false "
        "--conf spark.executor.cores=1 --conf spark.driver.host=127.0.0.1 pyspark-shell",
        "SPARK_LOCAL_IP": "127.0.0.1",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_USAGE_STATS_REPORT_URL": "nowhere",
        "RAY_ON_SPARK_BACKGROUND_JOB_STARTUP_WAIT": "1",
    }
    flags = ["--text-field", "page.body", "--staging", tmp_path / "staging", "--vocab-size", str(SIZE)]
    command = [sys.executable, EXAMPLE, parquet, "--parquet", "--output", tmp_path / "out", *flags]
    subprocess.run(command, env=environment, cwd=tmp_path, check=True)
    assert (tmp_path / "out/tokenizer.json").read_bytes() == expected
