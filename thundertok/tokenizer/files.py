"""A tokenizer's folder: tokenizer.json, tokenizer_config.json and the record of its training."""

import os
import re
from dataclasses import dataclass, replace
from itertools import count, islice, takewhile
from typing import Any

import numpy as np

from thundertok.errors import ThunderTokError
from thundertok.storage import Folder, upgrades
from thundertok.storage.records import dump, read_json
from thundertok.tokenizer.added import AddedToken
from thundertok.tokenizer.cards import tokenizer_card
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
# Where a folder has its vocabulary. `load_tokenizer` reads the later ones, if there is no tokenizer.json.
PUBLISHED = (TOKENIZER, "tekken.json", "qwen.tiktoken", "tokenizer.model", "original/tokenizer.model")
TRANSFORMERS_CONFIG: dict[str, Any] = {
    "tokenizer_class": "PreTrainedTokenizerFast",
    "clean_up_tokenization_spaces": False,
    "model_input_names": ["input_ids", "attention_mask"],
}
RECORD_FORMAT = 3

_BYTE_LEVEL = {"type": "ByteLevel", "add_prefix_space": False, "trim_offsets": False, "use_regex": False}


class ForeignTokenizerError(ThunderTokError):
    """A well-formed tokenizer.json whose ids our encoder could not reproduce."""


@dataclass(frozen=True)
class Contents:
    vocabulary: Vocabulary
    specials: Specials
    record: dict[str, Any] | None = None
    # What Transformers may have added to a copy. Training writes neither.
    additions: tuple[AddedToken, ...] = ()  # Further tokens, and special tokens whose options it changed.
    post_processor: dict[str, Any] | None = None  # A template that sets tokens around each text.

    @property
    def last_specials(self) -> tuple[str, ...]:
        """The special tokens that are numbered after the vocabulary: all, unless it was extended."""
        return self.specials.tokens[len(self.vocabulary.special_ids) :]

    @property
    def special_ids(self) -> dict[str, int]:
        first = len(self.vocabulary.tokens)
        ids = [*self.vocabulary.special_ids, *range(first, first + len(self.last_specials))]
        return dict(zip(self.specials.tokens, ids, strict=True))

    @property
    def added_tokens(self) -> list[AddedToken]:
        """The special tokens and the additions, by id."""
        plain = {
            id_: AddedToken(id_, token, special=token not in self.specials.added)
            for token, id_ in self.special_ids.items()
        }
        return sorted((plain | {token.id: token for token in self.additions}).values())

    @property
    def frame(self) -> tuple[list[int], list[int]]:
        """The ids that go before each text, and those that go after it."""
        return _frame(self.post_processor) if self.post_processor else ([], [])


def bos_processor(token: str, id_: int) -> dict[str, Any]:
    """Puts one BOS token before a text or a pair. Transformers' `add_bos_token` gives a pair two."""
    start, first, second = (
        {kind: {"id": name, "type_id": type_id}}
        for kind, name, type_id in (("SpecialToken", token, 0), ("Sequence", "A", 0), ("Sequence", "B", 1))
    )
    return {
        "type": "TemplateProcessing",
        "single": [start, first],
        "pair": [start, first, second],
        "special_tokens": {token: {"id": token, "ids": [id_], "tokens": [token]}},
    }


def _frame(template: dict[str, Any]) -> tuple[list[int], list[int]]:
    def ids(pieces: list[dict[str, Any]]) -> list[int]:
        named = template["special_tokens"]
        return [id_ for piece in pieces for id_ in named[piece["SpecialToken"]["id"]]["ids"]]

    [text] = [index for index, piece in enumerate(template["single"]) if "Sequence" in piece]
    return ids(template["single"][:text]), ids(template["single"][text + 1 :])


def _guard(token: str) -> str:
    def escape(text: str) -> str:  # No more than every regex engine accepts.
        return re.sub(r"[\\^$.|?*+()\[\]{}]", r"\\\g<0>", text)

    return f"{escape(token[0])}(?={escape(token[1:])})"


def _guards(pretokenizer: Pretokenizer, inner_specials: list[str]) -> list[dict[str, Any]]:
    """A special token keeps an id among the others only as a piece of the model, which matches in any text.

    This cuts its spelling for a caller of `tokenizers` who asks that special tokens stay text.
    """
    pattern = "|".join(map(_guard, filter(pretokenizer.can_hold, inner_specials)))
    return [split_step(pattern)] if pattern else []


def _pipeline(byte_level: bool, pretokenizer: Pretokenizer, inner_specials: list[str]) -> dict[str, Any]:
    """Everything around the model. `tokenizers` 1.0 takes a Unigram model only without ByteLevel."""
    steps = [*pretokenizer.steps, *_guards(pretokenizer, inner_specials), *[_BYTE_LEVEL] * byte_level]
    fallback = {"type": "Sequence", "decoders": [{"type": "ByteFallback"}, {"type": "Fuse"}]}
    return {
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


def write_folder(folder: Folder, contents: Contents) -> None:
    vocabulary, specials = contents.vocabulary, contents.specials
    added, inner_specials = contents.added_tokens, list(specials.tokens[: len(vocabulary.special_ids)])
    bos = specials.bos if specials.adds_bos else None
    document: dict[str, Any] = {
        "version": "1.0",
        "added_tokens": [token._asdict() for token in added],
        "truncation": None,
        "padding": None,
        **_pipeline(vocabulary.byte_level, vocabulary.pretokenizer, inner_specials),
        "post_processor": bos_processor(bos, contents.special_ids[bos]) if bos else contents.post_processor,
        "model": {
            "type": "Unigram",
            "unk_id": UNKNOWN_ID,
            "byte_fallback": not vocabulary.byte_level,
            "vocab": list(
                zip(pieces_of(vocabulary), (vocabulary.scores / SCORE_SCALE).tolist(), strict=True)
            ),
        },
    }
    config = TRANSFORMERS_CONFIG | {
        **{f"{role}_token": getattr(specials, role) for role in ROLES if getattr(specials, role)},
        "added_tokens_decoder": {
            str(token.id): dict(zip(token._fields[1:], token[1:], strict=True)) for token in added
        },
    }
    record = (contents.record or {}) | {"format": RECORD_FORMAT, "vocabulary_sha256": vocabulary.digest()}
    files = {RECORD: dump(record), CHAT_TEMPLATE: None}
    if specials.chat_template:
        config["chat_template"] = specials.chat_template
        files[CHAT_TEMPLATE] = specials.chat_template.encode()
    size = len(vocabulary.tokens) + sum(token.id >= len(vocabulary.tokens) for token in added)
    files |= tokenizer_card(folder, record, size, config, document["added_tokens"])
    folder.publish(files | {CONFIG: dump(config), TOKENIZER: dump(document, None)})


def split_location(path: str) -> tuple[Folder, str]:
    is_file = path.lower().endswith(".json") and not os.path.isdir(path)  # noqa: PTH112
    path, name = os.path.split(path) if is_file else (path, TOKENIZER)
    return Folder(path or "."), name


def read_folder(location: str | os.PathLike[str], *, with_additions: bool = False) -> Contents:
    """Read a tokenizer's folder, or a tokenizer.json by itself.

    A caller that heeds `additions` and `post_processor` says so. For any other, a file with them is foreign.
    """
    folder, name = split_location(os.fspath(location))
    if not folder.exists(name):
        raise ThunderTokError(f"{folder}: no {name} here. Pass the folder that `thundertok train` wrote.")

    def beside(other: str) -> dict[str, Any] | None:
        return read_json(folder, other) if name == TOKENIZER and folder.exists(other) else None

    place = f"{folder}/{name}"
    document, record, config = read_json(folder, name), beside(RECORD), beside(CONFIG) or {}
    if name == TOKENIZER and folder.exists(CHAT_TEMPLATE):
        config["chat_template"] = folder.read(CHAT_TEMPLATE).decode(errors="replace")
    contents = parse_documents(document, config, place)
    if contents.additions and not with_additions:
        raise _foreign(
            place, f"Transformers has added or changed the token {contents.additions[0].content!r}"
        )
    if contents.post_processor and not with_additions:
        raise _foreign(place, 'its "post_processor" adds tokens to each text, as after add_bos_token')

    if record is not None:
        if record.get("format") not in range(1, RECORD_FORMAT + 1):
            raise ThunderTokError(
                f"{folder}/{RECORD}: format {record.get('format')!r} is unknown to this version. "
                "Upgrade thundertok."
            )
        if record.get("vocabulary_sha256") != contents.vocabulary.digest():
            raise ThunderTokError(
                f"{place}: edited since training, as its tokens or scores do not match {RECORD}. "
                f"Restore the file, or delete {RECORD} to accept the edit."
            )
    return replace(contents, record=record and upgrades.training(record))


def parse_documents(document: dict[str, Any], config: dict[str, Any], place: str) -> Contents:
    """Truncation and padding are passed over: Transformers saves those of its last call."""
    try:
        document = upgrades.tokenizer(document)
        added = sorted(AddedToken(**token) for token in document.get("added_tokens", []))
        vocabulary = _parse_vocabulary(document, added, place)
        specials, additions = _parse_added(added, config, vocabulary, place)
        size = len(vocabulary.tokens) + sum(token.id >= len(vocabulary.tokens) for token in added)
        contents = Contents(
            vocabulary, specials, None, additions, _parse_post_processor(document, size, place)
        )
        return _with_bos(contents)
    except ThunderTokError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise _damaged(place, f"not laid out as a tokenizer ({type(error).__name__}: {error})") from error


def _with_bos(contents: Contents) -> Contents:
    """The template that training writes is no addition. It names the BOS token even without a config."""
    for token, id_ in contents.special_ids.items() if contents.post_processor else ():
        if contents.post_processor == bos_processor(token, id_) and contents.specials.bos in (None, token):
            specials = replace(contents.specials, bos=token, adds_bos=True)
            return replace(contents, specials=specials, post_processor=None)
    return contents


def _damaged(place: str, cause: str) -> ThunderTokError:
    return ThunderTokError(f"{place}: {cause}. The file is truncated or edited: restore it, or train again.")


def _foreign(place: str, cause: str) -> ForeignTokenizerError:
    return ForeignTokenizerError(
        f"{place}: not a Thunder-Tok tokenizer as written: {cause}. Load it with the `tokenizers` package."
    )


def _parse_post_processor(document: dict[str, Any], size: int, place: str) -> dict[str, Any] | None:
    template = document.get("post_processor")
    if template is None:
        return None
    if (
        template["type"] != "TemplateProcessing"
        or sum("Sequence" in piece for piece in template["single"]) != 1
    ):
        raise _foreign(place, 'its "post_processor" is not a template that holds the text once')
    before, after = _frame(template)
    if not all(id_ in range(size) for id_ in before + after):
        raise _damaged(place, 'its "post_processor" adds an id that no token has')
    return template if before or after else None  # Transformers saves an empty template where we wrote none.


def _parse_pretokenizer(document: dict[str, Any]) -> Pretokenizer:
    """The one of ours that the file's normaliser and first splits come closest to."""
    splits = (document.get("pre_tokenizer") or {}).get("pretokenizers", [])[:2]
    return max(
        Pretokenizer.every(),
        key=lambda ours: (ours.steps == splits, ours.normalizer == document.get("normalizer")),
    )


def _could_be_ours(token: AddedToken) -> bool:
    """A token from Transformers' `add_tokens` is `normalized`."""
    return token.special or not token.normalized


def _parse_inner_specials(
    document: dict[str, Any], added: list[AddedToken], pretokenizer: Pretokenizer
) -> dict[int, str]:
    """Transformers can make any learned token an added one too, but only ours are kept from the search."""
    steps = (document.get("pre_tokenizer") or {}).get("pretokenizers", [])[2:]
    guards = "|".join(step["pattern"].get("Regex", "") for step in steps if step["type"] == "Split")
    return {
        token.id: token.content
        for token in added
        if FIRST_LEARNED_ID <= token.id < len(document["model"]["vocab"])
        and (
            f"|{_guard(token.content)}|" in f"|{guards}|"
            if pretokenizer.can_hold(token.content)
            else _could_be_ours(token)
        )
    }


def _parse_vocabulary(document: dict[str, Any], added: list[AddedToken], place: str) -> Vocabulary:
    model = document["model"]
    if model.get("type") != "Unigram":
        raise _foreign(place, f"its model is {model.get('type', 'untyped')}, not Unigram")
    byte_level = not model.get("byte_fallback")
    pieces, pretokenizer = [piece for piece, _ in model["vocab"]], _parse_pretokenizer(document)
    inner_specials = _parse_inner_specials(document, added, pretokenizer)
    for key, expected in _pipeline(byte_level, pretokenizer, list(inner_specials.values())).items():
        if key != "post_processor" and document.get(key) != expected:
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


def _parse_added(
    added: list[AddedToken], config: dict[str, Any], vocabulary: Vocabulary, place: str
) -> tuple[Specials, tuple[AddedToken, ...]]:
    """The special tokens as training numbers them, and all that differs from those."""
    ids, new_ids = dict(zip(pieces_of(vocabulary), count())), count(len(vocabulary.tokens))
    for token in added:  # `tokenizers` numbers them in this way, whatever the file says.
        if token.content not in ids:
            ids[token.content] = next(new_ids)
        if not token.content or token.id != ids[token.content]:
            raise _foreign(place, f"added token {token.content!r} cannot have id {token.id}")
    if len({token.id for token in added}) < len(added):
        raise _damaged(place, "an added token is listed twice")
    last = takewhile(_could_be_ours, (t for t in added if t.id >= len(vocabulary.tokens)))
    ours = [*(token for token in added if token.id in vocabulary.special_ids), *last]
    plain = {AddedToken(token.id, token.content, special=token.special) for token in ours}
    additions = {token.content: token for token in added if token not in plain}

    roles = {role: config.get(f"{role}_token") for role in ROLES}
    roles = {role: token["content"] if isinstance(token, dict) else token for role, token in roles.items()}
    for role, spelling in roles.items():
        if spelling is None or any(token.content == spelling for token in added):
            continue
        if spelling not in ids:
            raise ThunderTokError(
                f"{place}: it lacks the special token {spelling!r}, which {CONFIG} names as {role}. "
                "Restore the file, or in Transformers add the token with add_special_tokens and save again."
            )
        # After `pad_token_id = 0`, say. Transformers makes the token special when it next loads the copy.
        additions[spelling] = AddedToken(ids[spelling], spelling)
    template = config.get("chat_template")
    template = template if isinstance(template, str) else None
    whole = frozenset(token.content for token in ours if not token.special)
    specials = Specials(
        tuple(token.content for token in ours), roles["bos"], roles["eos"], roles["pad"], template, whole
    )
    return specials, tuple(additions.values())
