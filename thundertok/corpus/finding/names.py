"""What the name of a file says of its content."""

import posixpath

from thundertok.storage.file import File

JSON_SUFFIXES = {".jsonl", ".ndjson", ".json", ".jsonlines", ".jl"}
TABLE_SUFFIXES = {".parquet": "Parquet", ".pq": "Parquet", ".arrow": "Arrow", ".feather": "Arrow"}
_COMPRESSED_SUFFIXES = {".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz"}
_RECORD_SUFFIXES = {*JSON_SUFFIXES, *TABLE_SUFFIXES, ".csv", ".tsv", ".wet"} - {".jl"}  # Julia has it too.


def suffix_of(file: File) -> str:
    """In lower case, and looking past that of a compression."""
    stem, suffix = _split(file.name)
    return _split(stem)[1] if suffix in _COMPRESSED_SUFFIXES else suffix


def is_named_compressed(file: File) -> bool:
    return _split(file.name)[1] in _COMPRESSED_SUFFIXES


def is_table_or_records(suffix: str) -> bool:
    return suffix in _RECORD_SUFFIXES


def _split(name: str) -> tuple[str, str]:
    return posixpath.splitext(name.partition("::")[0].lower())
