"""What a vocabulary is made of: its tokens, grouped in a few ways. Groups keep the order of the ids."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from thundertok.tokenizer.pretokenizer import Pretokenizer
from thundertok.tokenizer.spelling import is_incomplete, is_multi_word
from thundertok.tokenizer.vocabulary import FIRST_LEARNED_ID, built_in_tokens

Groups = dict[str, list[bytes]]
_SCRIPTS_SHOWN = 8


def count_built_in(tokens: Sequence[bytes]) -> int:
    """The bytes and the unknown token, with which our own vocabularies start."""
    is_ours = list(tokens[:FIRST_LEARNED_ID]) in map(built_in_tokens, Pretokenizer.every())
    return FIRST_LEARNED_ID if is_ours else 0


def by_kind(tokens: Sequence[bytes], special_ids: Iterable[int]) -> tuple[list[bytes], Groups]:
    """The tokens that are not built in or special, and all tokens by kind."""
    built_in = count_built_in(tokens)
    special = set(special_ids)
    ordinary = [token for id_, token in enumerate(tokens) if id_ >= built_in and id_ not in special]
    reserved = {
        "bytes": list(tokens[: min(built_in, 256)]),
        "unknown (never used)": list(tokens[256:built_in]),
        "special": [tokens[id_] for id_ in sorted(special)],
    }
    return ordinary, _group(ordinary, _kind) | {
        name: members for name, members in reserved.items() if members
    }


def by_words(tokens: Sequence[bytes]) -> Groups:
    return dict(
        sorted(_group(tokens, lambda token: str(len(token.split()))).items(), key=lambda item: int(item[0]))
    )


def by_script(tokens: Sequence[bytes]) -> Groups:
    """By the first letter. Rare scripts share a group."""
    groups = list(_group(tokens, _script).items())
    others = [token for _, members in groups[_SCRIPTS_SHOWN:] for token in members]
    return dict(groups[:_SCRIPTS_SHOWN]) | ({"others": others} if others else {})


def _group(tokens: Iterable[bytes], name_of: Callable[[bytes], str]) -> Groups:
    groups = defaultdict(list)
    for token in tokens:
        groups[name_of(token)].append(token)
    return dict(sorted(groups.items(), key=lambda item: -len(item[1])))


def _kind(token: bytes) -> str:
    if is_incomplete(token):
        return "partial character"
    if is_multi_word(token):
        return "multi-word"
    text = token.decode()
    if not text.strip():
        return "whitespace"
    if text.strip().isnumeric():
        return "number"
    if not any(map(str.isalnum, text)):
        return "punctuation, symbols"
    return "word start" if text[0] == " " else "word piece"


def _script(token: bytes) -> str:
    letter = next(filter(str.isalpha, token.decode(errors="ignore")), None)
    return "no letters" if letter is None else unicodedata.name(letter, "unnamed").split()[0].lower()
