"""Delta, Iceberg and Hudi keep the files of old versions, which hold the rows that were deleted."""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from thundertok.corpus.finding.listing import Listing
from thundertok.errors import ThunderTokError, require

DELTA_LOG = "_delta_log"
_ICEBERG = re.compile(r"(.*/|)metadata/[^/]*[.]metadata[.]json([.]gz)?")
_WAY_OUT = "Read it through Spark, or write its current version as Parquet"
# A reader of plain Parquet files is right under these.
_HARMLESS_FEATURES = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "variantType", "columnMapping"}


def refuse_unreadable(name: str, paths: list[str]) -> None:
    for path in paths:
        if (match := ".metadata.json" in path and _ICEBERG.fullmatch(path)) or ".hoodie" in path.split("/"):
            kind = "an Iceberg" if match else "a Hudi"
            raise ThunderTokError(f"{name}: holds {kind} table, with its deleted rows. {_WAY_OUT}.")


def keep_current_version(
    listing: Listing, prefix: str, within: str, log: Callable[[], dict[str, bytes]], is_whole: bool
) -> None:
    """Of the Delta table at `prefix`. If the listing is a part of the table, `within` is the path to it."""
    place = f"{listing.name}/{prefix}".removesuffix(f"/{within}").rstrip("/")
    current = {
        prefix + path.removeprefix(within) for path in _current_files(place, log) if path.startswith(within)
    }
    if is_whole and (missing := current - listing.files.keys()):
        raise ThunderTokError(
            f"{place}: this Delta table lacks its file {min(missing)}. Fetch the table again."
        )
    listing.leave_out(set(listing.below(prefix)) - current, "not in the Delta table's current version")


def _current_files(place: str, log: Callable[[], dict[str, bytes]]) -> list[str]:
    """The library gets a copy of the log, so that it needs no credentials and asks no server."""
    deltalake = require("deltalake", "delta", f"{place}: a Delta table")
    with tempfile.TemporaryDirectory() as copy:
        for name, data in log().items():
            (file := Path(copy, DELTA_LOG, name)).parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(data)
        try:
            table = deltalake.DeltaTable(copy)
            paths = pa.table(table.get_add_actions())["path"].to_pylist()
        except Exception as error:  # The library raises nothing narrower for a damaged log.
            cause = " ".join(str(error).replace(copy, place).split())[:150]
            raise ThunderTokError(
                f"{place}: the log of this Delta table cannot be read ({cause}). {_WAY_OUT}."
            ) from None
        features = set(table.protocol().reader_features or ()) - _HARMLESS_FEATURES
        if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
            features.add("columnMapping")
    if features:
        raise ThunderTokError(
            f"{place}: this Delta table uses {min(features)}, so its files are not its rows. {_WAY_OUT}."
        )
    return list(map(unquote, paths))
