"""What the name of a file says of its content."""

import posixpath

from thundertok.storage.file import File

JSON_SUFFIXES = {".jsonl", ".ndjson", ".json", ".jsonlines", ".jl"}
TABLE_SUFFIXES = {".parquet": "Parquet", ".pq": "Parquet", ".arrow": "Arrow", ".feather": "Arrow"}
_COMPRESSED_SUFFIXES = {".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz"}
RECORD_SUFFIXES = {*JSON_SUFFIXES, *TABLE_SUFFIXES, ".csv", ".tsv", ".wet"} - {".jl"}  # Julia has it too.
_DOCUMENTS = """
adoc asm astro bash bat c cc cjs clj cmake cpp cs css cu cuh cxx dart erl ex exs f90 fish go gradle groovy h
hpp hs htm html hxx java js jsx kt kts less lisp lua m markdown md mdx mjs mm nim php pm proto ps1 py pyi
pyx r rb rs rst sass scala scss sh sol sql svelte swift tex tf toml ts tsx v vb vue xhtml yaml yml zig zsh
"""
_DOCUMENT_SUFFIXES = {f".{suffix}" for suffix in _DOCUMENTS.split()}


def suffix_of(file: File) -> str:
    """In lower case, and looking past that of a compression."""
    stem, suffix = file.split_name
    return posixpath.splitext(stem)[1] if suffix in _COMPRESSED_SUFFIXES else suffix


def is_named_compressed(file: File) -> bool:
    return file.split_name[1] in _COMPRESSED_SUFFIXES


def is_named_packed(file: File) -> bool:
    """Such a file is never empty."""
    return is_named_compressed(file) or suffix_of(file) in TABLE_SUFFIXES


def is_document(file: File) -> bool:
    """Whether it is source code, Markdown or HTML, and so one document."""
    return suffix_of(file) in _DOCUMENT_SUFFIXES or file.name.endswith(("/Makefile", "/Dockerfile"))
