"""Everything that decides which tokenizer comes out. How it is computed is not here."""

import os
from typing import Annotated, Any, Literal, Self

import pyarrow as pa
import pyarrow.compute as pc
from pydantic import BeforeValidator, Field, model_validator

from thundertok.storage import redact
from thundertok.tokenizer.chat_templates import CHATML, CHATML_TOKENS, TAGS, with_bos
from thundertok.tokenizer.pretokenizer import Cuts, Digits, Normalization, Pretokenizer
from thundertok.tokenizer.viterbi import MAX_LENGTH
from thundertok.tokenizer.vocabulary import BYTE_NAMES, FIRST_LEARNED_ID, UNKNOWN_NAMES, Specials
from thundertok.utils.settings import Count, Number, Settings, Size

Score = Literal["entropy", "likelihood", "savings"]
MOST_AUTO_PLACES = 8
_SIZE_FOR_DIGIT_GROUPS = 16_000  # Below it, their 1,110 ids cost about as many tokens as they save.


def _as_text(path: Any) -> Any:
    return os.fspath(path) if isinstance(path, os.PathLike) else path


class TrainConfig(Settings):
    """The settings of a training run, checked when it is made. docs/configuration.md explains each.

    >>> TrainConfig(vocab_size=32_000, prune_percent=30).seeds
    1250000
    """

    vocab_size: Count | Annotated[tuple[Count, ...], Field(min_length=1)] = 128_000

    cuts: Cuts = "lines"
    digits: Literal["auto", Digits] = "auto"
    normalization: Normalization = "none"
    split_sentences: bool = True

    seeds: Annotated[Count, Field(le=16_000_000)] = 1_250_000
    min_count: Count = 2
    min_places: Annotated[Count, Field(le=16)] | Literal["auto"] = "auto"
    drop_secrets: bool = True
    max_token_characters: Annotated[Count, Field(le=MAX_LENGTH)] = 48
    max_token_bytes: Annotated[Count, Field(ge=4, le=MAX_LENGTH)] = 48
    partial_characters: Literal["none", "isolated", "any"] = "none"
    phrases: Literal["none", "words", "punctuation", "boundaries", "inside-words", "any"] = "boundaries"
    punctuation: Literal["anywhere", "after-words", "apart"] = "anywhere"

    shortcuts: bool = True
    score: Score = "savings"
    prune_percent: Annotated[Number, Field(ge=1, lt=100)] = 20.0
    token_cost: Annotated[Number, Field(ge=0, le=64)] = 45.0
    score_scale: Annotated[Number, Field(ge=1, le=4)] = 4.0

    whole_runs: Annotated[str, Field(max_length=64)] = "auto"
    required_tokens: tuple[str, ...] = ()
    banned_tokens: tuple[str, ...] = ()
    banned_pattern: str | None = None
    base: Annotated[str | None, BeforeValidator(_as_text)] = None

    balance: bool | Literal["auto"] = "auto"
    balance_by: Annotated[str, Field(min_length=1)] | None = None
    balance_percent: Annotated[Number, Field(ge=0, le=50)] = 1.5

    sample_documents: Count | None = None
    sample_bytes: Size | None = None
    sample_percent: Annotated[Number, Field(gt=0, le=100)] | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0

    bos_token: str | None = None
    eos_token: str | None = "<|endoftext|>"
    pad_token: str | None = None
    special_tokens: tuple[str, ...] = ()
    added_tokens: tuple[str, ...] = ()
    reserved_tokens: Annotated[int, Field(ge=0, le=100_000)] = 0
    chat_template: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _imply_balance(cls, settings: dict[str, Any]) -> dict[str, Any]:
        return settings | {"balance": True} if settings.get("balance_by") else settings

    @model_validator(mode="before")
    @classmethod
    def _imply_tags(cls, settings: dict[str, Any]) -> dict[str, Any]:
        """A tag that the user declares as special stays so."""
        added, special = (settings.get(key, ()) for key in ("added_tokens", "special_tokens"))
        if settings.get("chat_template") != "chatml" or not all(
            isinstance(tokens, list | tuple) for tokens in (added, special)
        ):
            return settings
        return settings | {"added_tokens": (*(tag for tag in TAGS if tag not in (*added, *special)), *added)}

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        specials, sizes, unknown = specials_of(self).tokens, sizes_of(self), UNKNOWN_NAMES[self.cuts]
        for token in specials:
            if len(token) < 2 or token in (unknown, *BYTE_NAMES) or not token.isprintable():
                raise ValueError(
                    f"{token!r} cannot be a special token, or an added one. Use two or more printable "
                    f"characters, other than {unknown} and the names of bytes."
                )
        if both := [token for token in self.added_tokens if token in _special_tokens(self)]:
            raise ValueError(f"{both[0]!r} is both a special token and an added one. Declare it once.")
        least = other_ids_of(self)
        if sizes[-1] < least:
            raise ValueError(
                f"vocab_size {sizes[-1]} has no room for the 256 bytes, {unknown} and {len(specials)} "
                f"special token(s). Ask for {least} or more."
            )
        if sizes[0] - least > self.seeds and self.base is None:
            raise ValueError(
                f"vocab_size {sizes[0]} is more than seeds ({self.seeds}). Raise seeds above it."
            )
        if self.sample_documents and self.sample_bytes:
            raise ValueError(
                "sample_documents and sample_bytes are both set. Keep one, and set the other to null."
            )
        _check_tokens(self)
        return self


def _check_tokens(config: TrainConfig) -> None:
    if any("\ud800" <= character <= "\udfff" for character in config.whole_runs):
        raise ValueError("whole_runs is not valid Unicode. Write its characters as they are.")
    for token in (*config.required_tokens, *config.banned_tokens):
        if not token or any("\ud800" <= character <= "\udfff" for character in token):
            raise ValueError(f"{token!r} is empty or not valid Unicode. Take it off the list of tokens.")
    pretokenizer, specials = pretokenizer_of(config, sizes_of(config)[-1]), specials_of(config).tokens
    for token in config.required_tokens if config.base is None or "cuts" in config.model_fields_set else ():
        if len(token.encode()) > MAX_LENGTH:
            cause = f"is longer than {MAX_LENGTH} bytes. Shorten it"
        elif inside := [special for special in specials if special in token]:
            cause = f"contains the special token {inside[0]!r}, so it would never be used. Leave it out"
        elif not pretokenizer.can_hold(token):
            cause = (
                f"becomes {pretokenizer.split(token)!r} before the search. Require that instead, "
                "or make it a special token"
            )
        else:
            continue
        raise ValueError(f"the required token {token!r} {cause}.")
    if config.banned_pattern is not None:
        try:
            matches_all = pc.match_substring_regex(pa.array([""]), config.banned_pattern)[0].as_py()
        except (pa.ArrowInvalid, UnicodeEncodeError) as error:
            raise ValueError(f"banned_pattern: {error}. Write it in the syntax of RE2.") from None
        if matches_all:
            raise ValueError("banned_pattern matches the empty text. Make it demand at least one character.")


def digits_of(config: TrainConfig, size: int) -> Digits:
    if config.digits != "auto":
        return config.digits
    return "left" if size >= _SIZE_FOR_DIGIT_GROUPS else "single"


def pretokenizer_of(config: TrainConfig, size: int = _SIZE_FOR_DIGIT_GROUPS) -> Pretokenizer:
    """Without a `size`, the one that cuts the training text. Its groups of digits serve single ones too."""
    return Pretokenizer(config.cuts, digits_of(config, size), config.normalization)


def most_places(config: TrainConfig) -> int:
    return MOST_AUTO_PLACES if config.min_places == "auto" else config.min_places


def record_of(config: TrainConfig) -> dict[str, Any]:
    """For JSON, without the credentials that a URL may hold."""
    record = config.model_dump(mode="json")
    return record | {"base": redact(config.base)} if config.base else record


def sizes_of(config: TrainConfig) -> list[int]:
    """The vocabulary sizes asked for, largest first."""
    sizes = config.vocab_size
    return [sizes] if isinstance(sizes, int) else sorted(set(sizes), reverse=True)


def other_ids_of(config: TrainConfig) -> int:
    """The ids that are not learned: the bytes, the unknown token and the special tokens."""
    return FIRST_LEARNED_ID + len(specials_of(config).tokens)


def _special_tokens(config: TrainConfig) -> list[str]:
    return [
        *(token for token in (config.bos_token, config.eos_token, config.pad_token) if token is not None),
        *config.special_tokens,
        *(CHATML_TOKENS if config.chat_template == "chatml" else ()),
        *(f"<|reserved_{number}|>" for number in range(config.reserved_tokens)),
    ]


def specials_of(config: TrainConfig) -> Specials:
    template, bos = CHATML if config.chat_template == "chatml" else config.chat_template, config.bos_token
    return Specials(
        tuple(dict.fromkeys([*_special_tokens(config), *config.added_tokens])),
        bos,
        config.eos_token,
        config.pad_token,
        with_bos(template, bos) if template and bos else template,
        frozenset(config.added_tokens),
        adds_bos=bos is not None,
    )
