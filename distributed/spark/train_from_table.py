"""Train on a Spark table, or on Parquet files through a DataFrame.

python distributed/spark/train_from_table.py corpus/ --parquet --output out --vocab-size 32000
"""

import argparse
import sys

from pyspark.sql import SparkSession

from thundertok import ThunderTokError
from thundertok.distributed.spark import train_from_spark


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", help="a table's name, or a path with --parquet")
    parser.add_argument("--parquet", action="store_true", help="read TABLE as Parquet files")
    parser.add_argument("--output", required=True)
    parser.add_argument("--vocab-size", type=int, required=True)
    parser.add_argument("--text-field", default="text")
    parser.add_argument("--staging", help="a folder or URL that every node reaches; not needed in local mode")
    arguments = parser.parse_args()

    with SparkSession.builder.appName("thundertok").getOrCreate() as spark:
        # Any DataFrame will do: filter, join or deduplicate it here.
        data = spark.read.parquet(arguments.table) if arguments.parquet else arguments.table
        try:
            train_from_spark(
                data,
                arguments.output,
                vocab_size=arguments.vocab_size,
                text_field=arguments.text_field,
                staging=arguments.staging,
            )
        except ThunderTokError as error:
            sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
