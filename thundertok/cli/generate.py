"""`thundertok generate`"""

import argparse

from thundertok.cli import model_flags
from thundertok.errors import ThunderTokError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a folder, URL or Hub name")
    parser.add_argument("prompt", metavar="PROMPT", help="the text to continue, or with --chat to answer")
    parser.add_argument(
        "--chat", action="store_true", help="use the chat template, and print the answer alone"
    )
    parser.add_argument("--system", metavar="TEXT", help="the system message for --chat")
    parser.add_argument("--max-tokens", type=int, default=100, metavar="N", help="new tokens at most (100)")
    parser.add_argument(
        "--temperature", type=float, default=0.0, metavar="T", help="0 takes the likeliest (0)"
    )
    parser.add_argument("--top-p", type=float, default=1.0, metavar="P", help="sample within this mass (1)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the sampling (0)")
    parser.add_argument(
        "--no-back-up",
        action="store_true",
        help="feed the prompt's own ids, even where it ends inside a longer token",
    )


def run(arguments: argparse.Namespace) -> None:
    if arguments.system is not None and not arguments.chat:
        raise ThunderTokError("--system is for a conversation. Add --chat.")
    model_flags.require_extra("generate", ("torch", "transformers"))
    from thundertok.lm.commands.generation import Sampling, TextGenerator

    sampling = Sampling(arguments.max_tokens, arguments.temperature, arguments.top_p, arguments.seed)
    writer = TextGenerator(arguments.model)
    if arguments.chat:
        lead, parts = "", writer.answer(arguments.prompt, sampling, arguments.system)
    else:
        lead, parts = arguments.prompt, writer.complete(arguments.prompt, sampling, not arguments.no_back_up)
    for part in parts:
        print(lead + part, end="", flush=True)
        lead = ""
    print()
