"""`thundertok inspect`"""

import argparse
import sys
from collections import Counter
from typing import TYPE_CHECKING

from thundertok.cli import corpus_flags, pipes
from thundertok.cli.output import output_files
from thundertok.errors import ThunderTokError
from thundertok.tokenizer.spelling import display

if TYPE_CHECKING:
    from thundertok.analysis.review import Finding, Review
    from thundertok.baselines.loader import AnyTokenizer

_EXAMPLES = 5
_LISTED = 20
_CAUSES_COUNTED = 5
_LONGEST_SHOWN = 80


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pipes.add_tokenizer(parser)
    corpus_flags.add_text_flag(
        parser,
        "held-out text; lists the tokens that it never uses, that cannot be produced, "
        "and that look like keys, addresses or URLs",
    )
    parser.add_argument("--json", metavar="FILE", help="write those lists in full as JSON")
    corpus_flags.add_reading_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from thundertok.baselines.loader import load_tokenizer

    if arguments.text is None:
        if arguments.json is not None:
            raise ThunderTokError("--json: the lists that it holds need held-out text. Pass --text CORPUS.")
        _print_makeup(load_tokenizer(arguments.tokenizer))
        return

    from thundertok.analysis.review import review
    from thundertok.corpus import open_corpus
    from thundertok.outputs import Inputs

    inputs = Inputs([arguments.text], [arguments.tokenizer], whole_files=arguments.whole_files)
    output = output_files({"--json": arguments.json}, inputs).get("--json")
    tokenizer, sources = load_tokenizer(arguments.tokenizer), corpus_flags.sources(arguments.text, arguments)
    with open_corpus(sources, corpus_flags.read_options(arguments)) as corpus:
        result = review(tokenizer, corpus)
    if output:  # First: a reader that closes the pipe early must not cost the file.
        folder, name = output
        folder.write(name, result.to_json().encode())
    _print_makeup(tokenizer)
    _print_review(result)
    if output:
        print(f"Wrote {folder / name}", file=sys.stderr)


def _print_makeup(tokenizer: "AnyTokenizer") -> None:
    from thundertok.analysis.makeup import by_kind, by_script, by_words

    tokens = [tokenizer.id_to_bytes(id_) for id_ in range(tokenizer.vocab_size)]
    ordinary, kinds = by_kind(tokens, tokenizer.special_tokens.values())
    sizes = list(map(len, tokens))
    print(f"{len(tokens):,} ids, of {sum(sizes) / len(sizes):.1f} bytes on average and {max(sizes)} at most")
    if algorithm := tokenizer.record.get("algorithm"):
        print(f"trained by {display(str(algorithm).encode())}; its settings and corpus are in training.json")
    for title, groups in (("kind", kinds), ("words", by_words(ordinary)), ("script", by_script(ordinary))):
        print(f"\n{title:<22}{'tokens':>9}{'share':>8}  first")
        for name, members in groups.items():
            examples = " ".join(f'"{display(token)}"' for token in members[:_EXAMPLES])
            print(f"{name:<22}{len(members):>9,}{len(members) / len(tokens):>8.1%}  {examples}")


def _print_review(result: "Review") -> None:
    read = result.read
    skipped = f"; {read.skipped:,} bad record(s) skipped" if read.skipped else ""
    print(
        f"\nthe text: {read.documents:,} document(s), {read.bytes:,} bytes, {result.tokens:,} tokens{skipped}"
    )
    if result.tokens < 100 * result.size:
        print("with under 100 tokens of text for each id, many good tokens go unused")
    for title, findings in (
        ("never used in the text", result.unused),
        ("cannot be produced", result.unproducible),
        ("look like keys, addresses or URLs", result.sensitive),
    ):
        print(f"\n{title}: {len(findings):,} ({len(findings) / result.size:.1%} of the ids)")
        _print_findings(findings)


def _print_findings(findings: "list[Finding]") -> None:
    if not findings:
        return
    for reason, count in Counter(found.reason for found in findings if found.reason).most_common(
        _CAUSES_COUNTED
    ):
        print(f"  {display(reason.encode())}: {count:,}")
    print(f"{'id':>9}{'uses':>9}  token")
    for found in findings[:_LISTED]:
        text = display(found.token)
        shown = f'"{text[:_LONGEST_SHOWN]}"{"..." * (len(text) > _LONGEST_SHOWN)}'
        reason = f"  ({display(found.reason.encode())})" if found.reason else ""
        print(f"{found.id:>9}{found.uses:>9,}  {shown}{reason}")
    if len(findings) > _LISTED:
        print(f"and {len(findings) - _LISTED:,} more, which --json FILE lists")
