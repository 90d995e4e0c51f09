"""A tokenizer's folder: tokenizer.json, tokenizer_config.json and the record of its training."""

import json
import os
import re
from dataclasses import dataclass
from itertools import chain, count, islice
from typing import Any

import numpy as np

from thundertok.errors import ThunderTokError
from thundertok.storage import Folder
from thundertok.tokenizer.pretokenizer import Pretokenizer, split_step
from thundertok.tokenizer.spelling import from_byte_level, to_byte_level
from thundertok.tokenizer.viterbi import MAX_LENGTH, MIN_SCORE, SCORE_SCALE
from thundertok.tokenizer.vocabulary import (
    BYTE_NAMES,
    FIRST_LEARNED_ID,
    ROLES,
    UNKNOWN_ID,
    Specials,
    Vocabulary,
    built_in_tokens,
)

TOKENIZER, CONFIG, RECORD = "tokenizer.json", "tokenizer_config.json", "training.json"
CHAT_TEMPLATE = "chat_template.jinja"  # Where Transformers moves the template when it saves.
RECORD_FORMAT = 2  # A tokenizer that needs nothing beyond version 1 is written as that.

_BYTE_LEVEL = {"type": "ByteLevel", "add_prefix_space": False, "trim_offsets": False, "use_regex": False}
_SPECIAL = {"single_word": False, "lstrip": False, "rstrip": False, "normalized": False, "special": True}


class ForeignTokenizerError(ThunderTokError):
    """A well-formed tokenizer.json whose ids our encoder could not reproduce."""


@dataclass(frozen=True)
class Contents:
    vocabulary: Vocabulary
    specials: Specials
    record: dict[str, Any] | None = None

    @property
    def last_specials(self) -> tuple[str, ...]:
        """The special tokens that are numbered after the vocabulary: all, unless it was extended."""
        return self.specials.tokens[len(self.vocabulary.special_ids) :]

    @property
    def special_ids(self) -> dict[str, int]:
        first = len(self.vocabulary.tokens)
        ids = [*self.vocabulary.special_ids, *range(first, first + len(self.last_specials))]
        return dict(zip(self.specials.tokens, ids, strict=True))


def _guards(pretokenizer: Pretokenizer, inner_specials: list[str]) -> list[dict[str, Any]]:
    """A special token keeps an id among the others only as a piece of the model, which matches in any text.

    This cuts its spelling for a caller of `tokenizers` who asks that special tokens stay text.
    """

    def escape(text: str) -> str:  # No more than every regex engine accepts.
        return re.sub(r"[\\^$.|?*+()\[\]{}]", r"\\\g<0>", text)

    whole = filter(pretokenizer.can_hold, inner_specials)
    pattern = "|".join(f"{escape(token[0])}(?={escape(token[1:])})" for token in whole)
    return [split_step(pattern)] if pattern else []


def _pipeline(byte_level: bool, pretokenizer: Pretokenizer, inner_specials: list[str]) -> dict[str, Any]:
    """Everything around the model. `tokenizers` 1.0 takes a Unigram model only without ByteLevel."""
    steps = [*pretokenizer.steps, *_guards(pretokenizer, inner_specials), *[_BYTE_LEVEL] * byte_level]
    fallback = {"type": "Sequence", "decoders": [{"type": "ByteFallback"}, {"type": "Fuse"}]}
    return {
        "truncation": None,
        "padding": None,
        "normalizer": pretokenizer.normalizer,
        "pre_tokenizer": {"type": "Sequence", "pretokenizers": steps},
        "post_processor": None,
        "decoder": _BYTE_LEVEL if byte_level else fallback,
    }


def pieces_of(vocabulary: Vocabulary) -> list[str]:
    """The tokens as tokenizer.json spells them."""
    if not vocabulary.byte_level:
        return [*BYTE_NAMES, *map(bytes.decode, vocabulary.tokens[UNKNOWN_ID:])]
    pieces = list(map(to_byte_level, vocabulary.tokens))
    for id_ in vocabulary.special_ids:
        pieces[id_] = vocabulary.tokens[id_].decode()
    return pieces


def _dump(value: Any, **layout: Any) -> bytes:
    return (json.dumps(value, ensure_ascii=False, **layout) + "\n").encode(errors="backslashreplace")


def write_folder(folder: Folder, contents: Contents) -> None:
    vocabulary, specials = contents.vocabulary, contents.specials
    added, inner_specials = contents.special_ids.items(), list(specials.tokens[: len(vocabulary.special_ids)])
    document = {
        "version": "1.0",
        "added_tokens": [{"id": id_, "content": token, **_SPECIAL} for token, id_ in added],
        **_pipeline(vocabulary.byte_level, vocabulary.pretokenizer, inner_specials),
        "model": {
            "type": "Unigram",
            "unk_id": UNKNOWN_ID,
            "byte_fallback": not vocabulary.byte_level,
            "vocab": list(
                zip(pieces_of(vocabulary), (vocabulary.scores / SCORE_SCALE).tolist(), strict=True)
            ),
        },
    }
    config = {
        "tokenizer_class": "PreTrainedTokenizerFast",
        "clean_up_tokenization_spaces": False,
        "model_input_names": ["input_ids", "attention_mask"],
        **{f"{role}_token": getattr(specials, role) for role in ROLES if getattr(specials, role)},
        "added_tokens_decoder": {
            str(token["id"]): {"content": token["content"], **_SPECIAL} for token in document["added_tokens"]
        },
    }
    version = RECORD_FORMAT if inner_specials or vocabulary.pretokenizer != Pretokenizer() else 1
    record = {"format": version, **(contents.record or {}), "vocabulary_sha256": vocabulary.digest()}
    files = {RECORD: _dump(record, indent=2)}
    if specials.chat_template:
        config["chat_template"] = specials.chat_template
        files[CHAT_TEMPLATE] = specials.chat_template.encode()
    folder.publish(files | {CONFIG: _dump(config, indent=2), TOKENIZER: _dump(document)})
    if not specials.chat_template and folder.exists(CHAT_TEMPLATE):
        folder.remove(CHAT_TEMPLATE)  # It belonged to the tokenizer that this one replaced.


def read_folder(location: str | os.PathLike[str]) -> Contents:
    """Read a tokenizer's folder, or a tokenizer.json by itself."""
    path, name = os.fspath(location), TOKENIZER
    if path.lower().endswith(".json") and not os.path.isdir(path):  # noqa: PTH112
        path, name = os.path.split(path)
    folder = Folder(path or ".")
    if not folder.exists(name):
        raise ThunderTokError(f"{folder}: no {name} here. Pass the folder that `thundertok train` wrote.")

    def beside(other: str) -> dict[str, Any] | None:
        return _read_json(folder, other) if name == TOKENIZER and folder.exists(other) else None

    place = f"{folder}/{name}"
    document, record, config = _read_json(folder, name), beside(RECORD), beside(CONFIG) or {}
    if name == TOKENIZER and folder.exists(CHAT_TEMPLATE):
        config["chat_template"] = folder.read(CHAT_TEMPLATE).decode(errors="replace")
    try:
        vocabulary = _parse_vocabulary(document, place)
        specials = _parse_specials(document, config, vocabulary, place)
    except ThunderTokError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise _damaged(place, f"not laid out as a tokenizer ({type(error).__name__}: {error})") from error

    if record is not None:
        if record.get("format") not in range(1, RECORD_FORMAT + 1):
            raise ThunderTokError(
                f"{folder}/{RECORD}: format {record.get('format')!r} is unknown to this version. "
                "Upgrade thundertok."
            )
        if record.get("vocabulary_sha256") != vocabulary.digest():
            raise ThunderTokError(
                f"{place}: edited since training, as its tokens or scores do not match {RECORD}. "
                f"Restore the file, or delete {RECORD} to accept the edit."
            )
    return Contents(vocabulary, specials, record)


def _damaged(place: str, cause: str) -> ThunderTokError:
    return ThunderTokError(f"{place}: {cause}. The file is truncated or edited: restore it, or train again.")


def _foreign(place: str, cause: str) -> ForeignTokenizerError:
    return ForeignTokenizerError(
        f"{place}: not a Thunder-Tok tokenizer as written: {cause}. Load it with the `tokenizers` package."
    )


def _read_json(folder: Folder, name: str) -> dict[str, Any]:
    data = folder.read(name)
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise _damaged(f"{folder}/{name}", f"not valid JSON ({error})") from error
    if not isinstance(document, dict):
        raise _damaged(f"{folder}/{name}", "not a JSON object")
    return document


def _adds_nothing(post_processor: Any) -> bool:
    """Transformers saves an empty template where we wrote none."""
    return post_processor["type"] == "TemplateProcessing" and list(map(list, post_processor["single"])) == [
        ["Sequence"]
    ]


def _parse_pretokenizer(document: dict[str, Any]) -> Pretokenizer:
    """The one of ours that the file's normaliser and first splits come closest to."""
    splits = (document.get("pre_tokenizer") or {}).get("pretokenizers", [])[:2]
    return max(
        Pretokenizer.every(),
        key=lambda ours: (ours.steps == splits, ours.normalizer == document.get("normalizer")),
    )


def _parse_vocabulary(document: dict[str, Any], place: str) -> Vocabulary:
    model = document["model"]
    if model.get("type") != "Unigram":
        raise _foreign(place, f"its model is {model.get('type', 'untyped')}, not Unigram")
    byte_level = not model.get("byte_fallback")
    pieces, pretokenizer = [piece for piece, _ in model["vocab"]], _parse_pretokenizer(document)
    added = {token["id"]: token["content"] for token in document.get("added_tokens", [])}
    inner_specials = {id_: added[id_] for id_ in sorted(added) if FIRST_LEARNED_ID <= id_ < len(pieces)}
    for key, expected in _pipeline(byte_level, pretokenizer, list(inner_specials.values())).items():
        found = document.get(key)
        if found != expected and not (key == "post_processor" and _adds_nothing(found)):
            raise _foreign(place, f'its "{key}" is not {"null" if expected is None else "ours"}')

    tokens = built_in_tokens(pretokenizer)
    unknown = tokens[UNKNOWN_ID].decode()
    built_in = list(map(to_byte_level, tokens)) if byte_level else [*BYTE_NAMES, unknown]
    if pieces[:FIRST_LEARNED_ID] != built_in or model["unk_id"] != UNKNOWN_ID:
        raise _foreign(place, f"its vocabulary does not start with the 256 bytes and {unknown}")
    if len(set(pieces)) < len(pieces) or "" in pieces:
        raise _damaged(place, "a token is empty or listed twice")
    ordinary = ("" if id_ in inner_specials else piece for id_, piece in enumerate(pieces))
    tokens += map(from_byte_level if byte_level else str.encode, islice(ordinary, FIRST_LEARNED_ID, None))
    if max(map(len, tokens)) > MAX_LENGTH:
        raise _foreign(place, f"it has a token of over {MAX_LENGTH} bytes")
    for id_ in inner_specials:
        tokens[id_] = pieces[id_].encode()

    scores = np.array([score for _, score in model["vocab"]], np.float64) * SCORE_SCALE
    exact = (scores == np.rint(scores)) & (scores >= MIN_SCORE) & (scores <= 0)
    if not exact.all():
        wrong = int(exact.argmin())
        raise _foreign(
            place,
            f"the score of id {wrong} is not a multiple of 1/{SCORE_SCALE} "
            f"from {MIN_SCORE // SCORE_SCALE} to 0",
        )
    return Vocabulary(tokens, scores.astype(np.int32), byte_level, pretokenizer, tuple(inner_specials))


def _parse_specials(
    document: dict[str, Any], config: dict[str, Any], vocabulary: Vocabulary, place: str
) -> Specials:
    added = sorted(document.get("added_tokens", []), key=lambda token: token["id"])
    tokens = tuple(token["content"] for token in added)
    taken = set(pieces_of(vocabulary)).intersection(tokens) if vocabulary.byte_level else set(BYTE_NAMES)
    taken.update(map(bytes.decode, {token.encode() for token in tokens}.intersection(vocabulary.tokens)))
    ids = chain(vocabulary.special_ids, count(len(vocabulary.tokens)))
    for id_, token in zip(ids, added, strict=False):
        if id_ < len(vocabulary.tokens):
            is_its_own = vocabulary.tokens[id_] == token["content"].encode()
        else:
            is_its_own = token["content"] != "" and token["content"] not in taken
        if token != {"id": id_, "content": token["content"], **_SPECIAL} or not is_its_own:
            raise _foreign(
                place, f"added token {token['content']!r} is not a plain special token with id {id_}"
            )
        taken.add(token["content"])

    roles = {role: config.get(f"{role}_token") for role in ROLES}
    roles = {role: token["content"] if isinstance(token, dict) else token for role, token in roles.items()}
    for role, token in roles.items():
        if token is not None and token not in tokens:
            raise _damaged(place, f"it lacks the special token {token!r}, which {CONFIG} names as {role}")
    template = config.get("chat_template")
    return Specials(tokens, chat_template=template if isinstance(template, str) else None, **roles)
