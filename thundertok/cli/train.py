"""`thundertok train`"""

import argparse
import re
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from thundertok.cli import corpus_flags
from thundertok.cli.common import add_digits_flag, add_run_flags, add_set_flag, parse_setting, print_rows
from thundertok.cli.token_lists import read_token_list
from thundertok.errors import ThunderTokError
from thundertok.utils.sizes import format_size
from thundertok.utils.start_up import start_quickly

if TYPE_CHECKING:
    from thundertok.api import Product, TrainingResult
    from thundertok.training.config import TrainConfig

_NAMED = re.compile(r"\s*\w[\w .-]*=")  # A name and a token, and not a token that holds an equals sign.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("corpus", nargs="+", metavar="CORPUS", help="a file, folder, glob or URL")
    parser.add_argument("--output", required=True, metavar="DIR", help="a folder or URL for the tokenizer")
    parser.add_argument(
        "--vocab-size",
        metavar="N",
        help="all ids, bytes and special tokens included (128000); N,N,... for several",
    )
    parser.add_argument(
        "--config", metavar="NAME|FILE", help="a shipped config, such as paper, or a YAML file"
    )
    add_set_flag(parser)

    tokens = parser.add_argument_group("the vocabulary")
    add_digits_flag(tokens)
    tokens.add_argument("--required-tokens", metavar="FILE", help="tokens that it must have, one a line")
    tokens.add_argument("--banned-tokens", metavar="FILE", help="tokens that it must not have, one a line")
    tokens.add_argument("--base", metavar="TOKENIZER", help="add tokens to this one, and keep all its ids")

    balance = parser.add_argument_group("many languages")
    balance.add_argument(
        "--balance",
        action="store_true",
        default=None,
        help="weight the CORPUS arguments so that none pays for another's phrases",
    )
    balance.add_argument("--balance-by", metavar="COLUMN", help="the same for the values of a column")

    special = parser.add_argument_group("special tokens")
    special.add_argument(
        "--special-token",
        action="append",
        default=[],
        metavar="[ROLE=]TOKEN",
        help="add one; ROLE is bos, eos or pad (eos=<|endoftext|>; `eos=` for none)",
    )
    special.add_argument(
        "--added-token",
        action="append",
        default=[],
        metavar="TOKEN",
        help="add one that any text may spell and that decoding keeps, as <think> is",
    )
    special.add_argument(
        "--reserved-tokens", type=int, metavar="N", help="spare ids, named <|reserved_0|> and on"
    )
    special.add_argument(
        "--chat-template", metavar="chatml|FILE", help="ChatML with tools and reasoning, or a Jinja template"
    )

    corpus_flags.add_reading_flags(parser)
    corpus_flags.add_selection_flags(parser)
    parser.set_defaults(seed=None)  # So that a config's seed stands.

    group = add_run_flags(parser, "threads, or actors with --ray (one a core)")
    group.add_argument("--shards", type=int, metavar="N", help="parts of the corpus (as memory allows)")
    group.add_argument(
        "--memory", metavar="SIZE", help="of one machine or node, such as 2GB (3/4 of what is free)"
    )
    group.add_argument(
        "--work-dir", metavar="URL", help="keep checkpoints here; the same command then resumes"
    )


def run(arguments: argparse.Namespace, texts: Iterable[str] | None = None) -> None:
    """`texts` stands in for the CORPUS arguments."""
    started = time.perf_counter()
    start_quickly()
    from thundertok.api import RunOptions, run_training
    from thundertok.cli.progress import show_progress
    from thundertok.utils.allocator import return_large_blocks_at_once

    return_large_blocks_at_once()
    config = _config(arguments)
    run_options = RunOptions(
        arguments.workers, arguments.shards, arguments.ray, arguments.memory, arguments.work_dir
    )
    corpus = texts or corpus_flags.sources(arguments.corpus, arguments)
    options = corpus_flags.read_options(arguments)
    files = [arguments.config, arguments.required_tokens, arguments.banned_tokens, arguments.chat_template]
    with show_progress() as progress:
        result = run_training(corpus, config, arguments.output, run_options, options, progress, files)
    for reason in result.read.reasons:
        print(f"skipped {reason}", file=sys.stderr)
    print_rows(
        _summary(result, progress.seconds, time.perf_counter() - started, on_ray=run_options.ray is not None)
    )
    for product in result.products:
        if product.groups:
            _print_groups(product, f" in {product.folder}" * (len(result.products) > 1))


def _config(arguments: argparse.Namespace) -> "TrainConfig":
    from thundertok.training.config import TrainConfig

    settings = dict(map(parse_setting, arguments.set))
    if arguments.sample_documents is not None or arguments.sample_bytes is not None:
        settings |= {"sample_documents": arguments.sample_documents, "sample_bytes": arguments.sample_bytes}
    for key in ("sample_percent", "seed", "reserved_tokens", "digits", "base", "balance", "balance_by"):
        if getattr(arguments, key) is not None:
            settings[key] = getattr(arguments, key)
    for key in ("required_tokens", "banned_tokens"):
        if getattr(arguments, key) is not None:
            settings[key] = read_token_list(getattr(arguments, key))
    if arguments.vocab_size is not None:
        settings["vocab_size"] = _sizes(arguments.vocab_size)
    if arguments.chat_template is not None:
        settings["chat_template"] = _chat_template(arguments.chat_template)
    for flag in arguments.special_token:
        role, equals, token = flag.partition("=")
        if equals and role in ("bos", "eos", "pad"):
            settings[f"{role}_token"] = token or None
        elif _NAMED.match(flag):
            raise ThunderTokError(
                f"--special-token {flag}: {role!r} is not a role. Use bos, eos or pad, "
                "or pass the token alone."
            )
        else:
            settings["special_tokens"] = [*settings.get("special_tokens", ()), flag]
    for flag in arguments.added_token:
        if _NAMED.match(flag):
            raise ThunderTokError(f"--added-token {flag}: an added token has no role. Pass the token alone.")
        settings["added_tokens"] = [*settings.get("added_tokens", ()), flag]
    return TrainConfig.load(arguments.config, **settings) if arguments.config else TrainConfig(**settings)


def _sizes(flag: str) -> int | list[int]:
    # "32,000" is one size written with a separator, not a size of 32 and one of 0.
    if not re.fullmatch(r"[1-9][0-9_]*(, ?[1-9][0-9_]*)*", flag) or "__" in flag or re.search(r"_\b", flag):
        raise ThunderTokError(
            f"--vocab-size {flag}: write a number such as 32000, or several as 32000,64000."
        )
    sizes = list(map(int, flag.split(",")))
    return sizes if len(sizes) > 1 else sizes[0]


def _chat_template(flag: str) -> str:
    try:
        return flag if flag == "chatml" else Path(flag).read_text("utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        cause = getattr(error, "strerror", "not UTF-8")
        raise ThunderTokError(
            f"--chat-template {flag}: {cause}. Pass chatml, or a UTF-8 Jinja file."
        ) from None


def _summary(
    result: "TrainingResult", seconds: dict[str, float], total: float, on_ray: bool
) -> list[tuple[str, str]]:
    from thundertok.corpus.finding.inventory import summary_of
    from thundertok.tokenizer.spelling import is_multi_word

    rows = []
    for product in result.products:
        tokens = product.contents.vocabulary.tokens
        size = len(tokens) + len(product.contents.last_specials)
        share = sum(map(is_multi_word, tokens)) / size
        rows += [
            ("tokenizer", str(product.folder)),
            ("size", f"{size:,} ids, {share:.1%} multi-word, {product.bytes_a_token:.2f} bytes a token"),
            (
                "tokens",
                f"digits {product.contents.vocabulary.pretokenizer.digits}, min_places {product.places}",
            ),
        ]
    corpus = f"{result.chosen.documents:,} documents, {format_size(result.chosen.bytes)}"
    if corpus != f"{result.read.documents:,} documents, {format_size(result.read.bytes)}":
        corpus += f", chosen from {result.read.documents:,} and {format_size(result.read.bytes)}"
    if result.read.skipped:
        corpus += f"; {result.read.skipped:,} bad records skipped"
    if result.read.waited:
        corpus += f"; a busy server held a worker up for {result.read.waited:,.0f} s"
    memory = format_size(result.driver_peak)
    if on_ray:
        memory += f" in the driver, {format_size(result.worker_peak)} in the largest worker"
    if result.spilled:
        memory += f"; {format_size(result.spilled)} spilled to disk"
    stages = ", ".join(f"{name} {spent:.1f}" for name, spent in seconds.items())
    rows += [
        ("corpus", corpus),
        ("files", summary_of((result.products[0].contents.record or {})["corpus"])),
        *[("left out", f"{result.secrets:,} keys and e-mail addresses")] * bool(result.secrets),
        ("workers", f"{result.workers} {'actor' if on_ray else 'thread'}(s), {result.shards:,} shard(s)"),
        ("time", f"{total:.1f} s ({stages})"),
        ("peak memory", memory),
    ]
    return rows


def _print_groups(product: "Product", place: str) -> None:
    from thundertok.tokenizer.spelling import display

    total = sum(group.text_bytes for group in product.groups)
    print(f"\n  text  weight  bytes a token  group{place}")
    for name, size, weight, tokens in sorted(product.groups, key=lambda group: -group.text_bytes):
        shown = display(name.encode(errors="replace"))
        print(f"{size / total:6.1%}  {weight:6.2f}  {size / tokens:13.2f}  {shown}")
