"""`thundertok inspect`"""

import argparse

from thundertok.cli import pipes
from thundertok.tokenizer.spelling import display

_EXAMPLES = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pipes.add_tokenizer(parser)


def run(arguments: argparse.Namespace) -> None:
    from thundertok.analysis.makeup import by_kind, by_script, by_words
    from thundertok.baselines.loading import load_tokenizer

    tokenizer = load_tokenizer(arguments.tokenizer)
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
