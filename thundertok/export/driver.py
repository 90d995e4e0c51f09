"""The one entry point: it checks the options, and hands over to the format."""

import os
from functools import partial
from typing import Any, Literal, get_args

from thundertok.corpus import ReadOptions
from thundertok.errors import ThunderTokError, require
from thundertok.export.checking import texts_to_check
from thundertok.export.result import Exported
from thundertok.outputs import Inputs
from thundertok.storage import Folder

Format = Literal["gguf", "byte-level", "megatron", "nanotron"]
Precision = Literal["f32", "f16", "bf16", "q8_0"]


def export(
    source: str | os.PathLike[str],
    format: Format,
    output: str | os.PathLike[str] | None = None,
    *,
    precision: Precision | None = None,
    modelfile: bool = False,
    text: Any = None,
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
) -> Exported:
    """Write `source` in another program's form. A failure leaves no part of it behind.

    `output` is a file for "gguf" and a folder for the rest. A token stream is indexed where it lies unless
    `output` is given. `text` is a corpus on which the target's ids are compared with ours.
    """
    for flag, value, choices in (("format", format, Format), ("precision", precision or "f16", Precision)):
        if value not in get_args(choices):
            raise ThunderTokError(
                f"--{flag} {value!r} is unknown. Choose from {', '.join(get_args(choices))}."
            )
    if format != "gguf" and (precision or modelfile):
        flag = "--precision" if precision else "--modelfile"
        raise ThunderTokError(f"{flag} is for --format gguf, not {format}. Leave it out.")

    folder = Folder(source)
    if format in ("megatron", "nanotron"):
        if text is not None:
            raise ThunderTokError(f"--text has nothing to check, as {format} reads ids. Leave it out.")
        from thundertok.export.indexes import export_indexes

        return export_indexes(folder, format, folder if output is None else Folder(output))

    if output is None:
        raise ThunderTokError(f"--format {format} needs a place to write to. Pass --output.")
    inputs = Inputs([text], [source], whole_files=options.whole_files)
    texts = partial(texts_to_check, text, options)
    if format == "byte-level":
        require("tokenizers", "export", "--format byte-level")
        from thundertok.export.byte_level import export_byte_level

        return export_byte_level(folder, Folder(output), inputs, texts)

    for module in ("gguf", "jinja2"):
        require(module, "export", "--format gguf")
    from thundertok.export.gguf_file import export_gguf

    return export_gguf(folder, os.fspath(output), precision or "f16", modelfile, inputs, texts)
