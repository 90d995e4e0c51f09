"""`thundertok export`"""

import argparse
import sys
from typing import TYPE_CHECKING

from thundertok.cli import corpus_flags
from thundertok.cli.common import print_rows

if TYPE_CHECKING:
    from thundertok.export.result import Agreement

_READERS = {"gguf": "llama.cpp", "byte-level": "the copy"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="the folder or URL of a model, tokenizer or stream")
    parser.add_argument(
        "--format",
        required=True,
        choices=["gguf", "byte-level", "megatron", "nanotron"],
        help="a model for llama.cpp; a tokenizer or model without byte fallback; or a stream's index files",
    )
    parser.add_argument(
        "--output", metavar="PATH", help="a .gguf file or a folder, here or at a URL (a stream's own folder)"
    )
    parser.add_argument(
        "--precision", choices=["f32", "f16", "bf16", "q8_0"], help="of a GGUF's weights (f16)"
    )
    parser.add_argument("--modelfile", action="store_true", help="write an Ollama Modelfile beside the GGUF")
    corpus_flags.add_text_flag(
        parser, "text on which to compare the target's ids with ours (a built-in sample)"
    )
    corpus_flags.add_reading_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from thundertok.export import export

    result = export(
        arguments.source,
        arguments.format,
        arguments.output,
        precision=arguments.precision,
        modelfile=arguments.modelfile,
        text=arguments.text,
        options=corpus_flags.read_options(arguments),
    )
    for note in result.notes:
        print(f"warning: {note}", file=sys.stderr)
    files = result.files
    shown = files if len(files) <= 8 else [f"{files[-1]} and {len(files) - 1:,} more files"]
    rows = [("wrote", file) for file in shown]
    if result.agreement:
        sample = "--text" if arguments.text else "the built-in sample"
        rows.append(("ids", _describe(result.agreement, _READERS[arguments.format], sample)))
    print_rows(rows)


def _describe(agreement: "Agreement", reader: str, sample: str) -> str:
    if not agreement.different_texts:
        return f"{reader} gives ours on all {agreement.tokens:,} tokens checked from {sample}"
    return (
        f"{reader} differs on {agreement.different_tokens:,} of {agreement.tokens:,} tokens "
        f"({agreement.share:.2%}), in {agreement.different_texts:,} of {agreement.texts:,} texts "
        f"from {sample}"
    )
