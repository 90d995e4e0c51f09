"""The card of a tokenizer's folder, and what it shares with a model's: README.md, as the Hub shows it.

A card names no file of the corpus, as it is made to be published.
"""

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import yaml

from thundertok.errors import ThunderTokError
from thundertok.storage import Folder
from thundertok.tokenizer.vocabulary import ROLES

CARD = "README.md"
_MOST_TOKENS = 12


def code(text: str) -> str:
    """Users' text as a span of code, which also stays within its cell of a table."""
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    shown = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text).replace("|", "\\|")
    return f"{fence} {shown} {fence}" if "`" in text else f"`{shown}`"


def card(
    folder: Folder, title: str, metadata: dict[str, Any], rows: Iterable[tuple[str, str]], text: str
) -> dict[str, bytes]:
    """The file to publish, or none if the folder has a README that is not an unedited card of this title."""
    table = "".join(f"| {name} | {value} |\n" for name, value in rows if value)
    header = yaml.safe_dump({"library_name": "transformers"} | metadata, sort_keys=False)
    body = f"---\n{header}---\n\n# {title}\n\n| | |\n|---|---|\n{table}\n{text}\n\n".encode()
    with suppress(ThunderTokError):  # One that cannot be read is not ours, and must not cost the run.
        earlier = folder.read(CARD) if folder.exists(CARD) else _signed(b"", title)
        if earlier == _signed(earlier.rpartition(b"<!--")[0], title):
            return {CARD: _signed(body, title)}
    return {}


def _signed(body: bytes, title: str) -> bytes:
    digest = hashlib.sha256(title.encode() + body).hexdigest()[:16]
    return body + f"<!-- Thunder-Tok replaces this card unless you have edited it. {digest} -->\n".encode()


def tokenizer_rows(record: Mapping[str, Any], size: int) -> list[tuple[str, str]]:
    """`record` is the tokenizer's training.json, of which any part may be missing."""
    corpus = record.get("corpus") or {}
    made = " ".join(str(record[key]) for key in ("algorithm", "version") if key in record)
    text = (
        f"{corpus['documents']:,} documents, {corpus['text_bytes']:,} bytes" if "text_bytes" in corpus else ""
    )
    return [("Ids", f"{size:,}"), ("Tokenizer trained by", made and code(made)), ("Its training text", text)]


def tokenizer_card(
    folder: Folder,
    record: Mapping[str, Any],
    size: int,
    config: Mapping[str, Any],
    added: Sequence[Mapping[str, Any]],
) -> dict[str, bytes]:
    """`config` is its tokenizer_config.json, and `added` the "added_tokens" of its tokenizer.json."""

    def listed(special: bool) -> str:
        tokens = [code(token["content"]) for token in added if token["special"] == special]
        more = f" and {len(tokens) - _MOST_TOKENS:,} more" * (len(tokens) > _MOST_TOKENS)
        return ", ".join(tokens[:_MOST_TOKENS]) + more

    roles = [(role.upper(), config.get(f"{role}_token")) for role in ROLES]
    rows = [
        *tokenizer_rows(record, size),
        *((f"{role} token", code(token)) for role, token in roles if token),
        ("Special tokens", listed(True)),
        ("Added tokens", listed(False)),
        ("Chat template", "`chat_template.jinja`" * ("chat_template" in config)),
    ]
    text = "`tokenizer.json` is the tokenizer, and `training.json` has the settings of its training."
    if record.get("algorithm") == "thundertok":
        text += (
            " Load the folder with `AutoTokenizer.from_pretrained` or `thundertok.Tokenizer.load`. A token"
            " may hold several words, so a prompt that stops in the middle of a sentence needs token healing."
        )
    return card(folder, "Tokenizer", {"tags": ["tokenizer", "thundertok"]}, rows, text)
