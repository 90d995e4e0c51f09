"""Ranked tokens, in tiktoken's format or in Tekken's, as a tokenizer.json."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from thundertok.baselines.words import BYTE_LEVEL, make_spec, word_pattern
from thundertok.errors import ThunderTokError
from thundertok.storage.records import dump
from thundertok.tokenizer.added import AddedToken
from thundertok.tokenizer.files import CONFIG, TOKENIZER, TRANSFORMERS_CONFIG, bos_processor
from thundertok.tokenizer.pretokenizer import split_step
from thundertok.tokenizer.spelling import to_byte_level


class _Rules(NamedTuple):
    """What a list of ranks leaves out. `specials` gives names to some of the ids in `special_ids`."""

    name: str
    pattern: str
    special_ids: range
    specials: Mapping[int, str]
    eos: str
    bos: str | None = None
    is_nfc: bool = False


def _numbered(first: int, names: str) -> dict[int, str]:
    return dict(enumerate((f"<|{name}|>" for name in names.split()), first))


def gpt4_pattern(digits: str) -> str:
    return rf"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{{L}}\p{{N}}]?\p{{L}}+|{digits}" + (
        r"| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
    )


# By the start of the file's SHA-256.
_KNOWN = {
    "82e9d31979e92ab9": _Rules(
        "Llama 3",
        gpt4_pattern(r"\p{N}{1,3}"),
        range(128_000, 128_256),
        _numbered(128_000, "begin_of_text end_of_text")
        | _numbered(
            128_004, "finetune_right_pad_id step_id start_header_id end_header_id eom_id eot_id python_tag"
        ),
        eos="<|end_of_text|>",
        bos="<|begin_of_text|>",
    ),
    "d0bdbaf59b0762c8": _Rules(
        "Llama 4",
        word_pattern("learned"),
        range(200_000, 202_048),
        _numbered(200_000, "begin_of_text end_of_text"),
        eos="<|end_of_text|>",
        bos="<|begin_of_text|>",
    ),
    "b2b1b8dfb5cc5f02": _Rules(
        "Qwen",
        gpt4_pattern(r"\p{N}"),
        range(151_643, 151_851),
        _numbered(151_643, "endoftext im_start im_end"),
        eos="<|endoftext|>",
        is_nfc=True,
    ),
    "223921b76ee99bde": _Rules(
        "cl100k_base",
        gpt4_pattern(r"\p{N}{1,3}").replace(r"|\s*[\r\n]+", r"|\s+\z|\s*[\r\n]+"),
        range(100_256, 100_277),
        _numbered(100_257, "endoftext fim_prefix fim_middle fim_suffix") | _numbered(100_276, "endofprompt"),
        eos="<|endoftext|>",
    ),
    "446a9538cb6c348e": _Rules(
        "o200k_base",
        word_pattern("learned"),
        range(199_998, 200_019),
        _numbered(199_999, "endoftext") | _numbered(200_018, "endofprompt"),
        eos="<|endoftext|>",
    ),
}
# The first files of Tekken do not list theirs.
_TEKKEN_SPECIALS = (
    "<unk> <s> </s> [INST] [/INST] [AVAILABLE_TOOLS] [/AVAILABLE_TOOLS] [TOOL_RESULTS] [/TOOL_RESULTS] "
    "[TOOL_CALLS] [IMG] <pad> [IMG_BREAK] [IMG_END] [PREFIX] [MIDDLE] [SUFFIX] [SYSTEM_PROMPT] "
    "[/SYSTEM_PROMPT] [TOOL_CONTENT]"
)


def from_tiktoken(data: bytes, place: str) -> dict[str, bytes]:
    """The file lacks the pattern that cuts text into words, so it must be one that we know."""
    lines = [line.split() for line in data.removeprefix(b"\xef\xbb\xbf").splitlines() if line.strip()]
    if not lines or not all(len(line) == 2 and line[1].isdigit() for line in lines[:-1] or lines):
        raise ThunderTokError(
            f"{place}: is neither a tokenizer.json nor a tiktoken file. If it is a model of SentencePiece, "
            "pass the tokenizer.json that is published beside it."
        )
    digest = hashlib.sha256(b"".join(b" ".join(line) + b"\n" for line in lines)).hexdigest()
    if not (rules := _KNOWN.get(digest[:16])):
        raise ThunderTokError(
            f"{place}: a tiktoken file does not say how to cut text into words, and this one of "
            f"{len(lines):,} tokens is not that of {', '.join(rules.name for rules in _KNOWN.values())}. "
            "Fetch it again if it is cut short, or else pass the model's tokenizer.json."
        )
    return _files([base64.b64decode(token) for token, _ in lines], 0, rules)


def is_tekken(document: Mapping[str, Any]) -> bool:
    return isinstance(document.get("vocab"), list) and "config" in document


def from_tekken(document: Mapping[str, Any], place: str) -> dict[str, bytes]:
    """The special tokens come first, and the file lists more tokens than the models use."""
    try:
        config, listed = document["config"], document.get("special_tokens")
        first, size = config["default_num_special_tokens"], config["default_vocab_size"]
        ranked = sorted(document["vocab"], key=lambda entry: entry["rank"])[: size - first]
        tokens = [base64.b64decode(entry["token_bytes"]) for entry in ranked]
        names = {each["rank"]: each["token_str"] for each in listed or ()}
        names = names or dict(enumerate(_TEKKEN_SPECIALS.split()))
        return _files(tokens, first, _Rules("Tekken", config["pattern"], range(first), names, "</s>", "<s>"))
    except (KeyError, TypeError, ValueError) as error:
        raise ThunderTokError(
            f"{place}: not laid out as Mistral's tekken.json ({type(error).__name__}: {error}). "
            "Fetch it again."
        ) from None


def _files(tokens: Sequence[bytes], first: int, rules: _Rules) -> dict[str, bytes]:
    """tiktoken joins the neighbours that make the token of the lowest rank, whichever two they are."""
    ranks = {to_byte_level(token): rank for rank, token in enumerate(tokens, first)}
    merges = [
        pair
        for token in ranks
        for pair in ((token[:at], token[at:]) for at in range(1, len(token)))
        if pair[0] in ranks and pair[1] in ranks
    ]
    specials = {rules.specials.get(id_, f"<|reserved_{id_}|>"): id_ for id_ in rules.special_ids}
    # Added tokens are numbered after the vocabulary, unless they are in it.
    vocabulary = (specials if first else {}) | ranks
    model = {"type": "BPE", "vocab": vocabulary, "merges": merges, "ignore_merges": True}
    spec = make_spec(model, [split_step(rules.pattern), BYTE_LEVEL], BYTE_LEVEL) | {
        "added_tokens": [AddedToken(id_, name)._asdict() for name, id_ in specials.items()],
        "normalizer": {"type": "NFC"} if rules.is_nfc else None,
        "post_processor": bos_processor(rules.bos, specials[rules.bos]) if rules.bos else None,
    }
    roles = {"eos_token": rules.eos} | ({"bos_token": rules.bos} if rules.bos else {})
    return {CONFIG: dump(TRANSFORMERS_CONFIG | roles), TOKENIZER: dump(spec, None)}
