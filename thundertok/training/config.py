"""Everything that decides which tokenizer comes out. How it is computed is not here."""

import difflib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import yaml
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from thundertok.errors import ThunderTokError
from thundertok.sizes import parse_size
from thundertok.tokenizer.viterbi import MAX_LENGTH
from thundertok.tokenizer.vocabulary import BYTE_NAMES, FIRST_LEARNED_ID, UNKNOWN, Specials

CHATML = (
    "{{ bos_token or '' }}{% for message in messages %}"
    "{{ '<|im_start|>' + message['role'] + '\\n' + message['content'] + '<|im_end|>\\n' }}{% endfor %}"
    "{% if add_generation_prompt %}{{ '<|im_start|>assistant\\n' }}{% endif %}"
)


def _not_a_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


Count = Annotated[int, Field(ge=1), BeforeValidator(_not_a_truth_value)]
Size = Annotated[Count, BeforeValidator(lambda value: parse_size(value) if isinstance(value, str) else value)]


class TrainConfig(BaseModel):
    """The settings of a training run, checked when it is made. docs/configuration.md explains each.

    >>> TrainConfig(vocab_size=32_000, prune_percent=20).seeds
    1000000
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    vocab_size: Count | Annotated[tuple[Count, ...], Field(min_length=1)] = 128_000

    seeds: Annotated[Count, Field(le=16_000_000)] = 1_000_000
    min_count: Count = 2
    max_token_characters: Annotated[Count, Field(le=MAX_LENGTH)] = 16
    max_token_bytes: Annotated[Count, Field(ge=4, le=MAX_LENGTH)] = MAX_LENGTH
    partial_characters: Literal["none", "isolated", "any"] = "none"
    phrases: Literal["none", "words", "punctuation", "inside-words", "any"] = "words"

    score: Literal["entropy", "likelihood"] = "entropy"
    prune_percent: Annotated[float, Field(ge=1, lt=100), BeforeValidator(_not_a_truth_value)] = 25.0
    token_cost: Annotated[float, Field(ge=0, le=64), BeforeValidator(_not_a_truth_value)] = 0.0

    sample_documents: Count | None = None
    sample_bytes: Size | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0

    bos_token: str | None = None
    eos_token: str | None = "<|endoftext|>"
    pad_token: str | None = None
    special_tokens: tuple[str, ...] = ()
    reserved_tokens: Annotated[int, Field(ge=0, le=100_000)] = 0
    chat_template: str | None = None

    def __init__(self, **settings: Any) -> None:
        _check_keys(settings)
        try:
            super().__init__(**settings)
        except ValidationError as error:
            first = error.errors()[0]
            cause = first["msg"].removeprefix("Value error, ").removeprefix("Input ")
            if first["loc"]:
                cause = f"{first['loc'][0]} is {settings[str(first['loc'][0])]!r}, but {cause}."
            raise ThunderTokError(cause) from None

    @classmethod
    def load(cls, name_or_file: str | os.PathLike[str], /, **overrides: Any) -> "TrainConfig":
        """Read a shipped config by its name, or a YAML file, and apply `overrides`."""
        path = shipped_configs().get(os.fspath(name_or_file), Path(name_or_file))
        try:
            settings = yaml.safe_load(path.read_bytes()) or {}
        except OSError as error:
            raise ThunderTokError(
                f"config {path}: {error.strerror}. Pass a YAML file or one of: {', '.join(shipped_configs())}."
            ) from None
        except yaml.YAMLError as error:
            raise ThunderTokError(f"config {path}: not valid YAML: {' '.join(str(error).split())}") from None
        if not isinstance(settings, dict):
            raise ThunderTokError(f"config {path}: expected lines such as `seeds: 1000000`.")
        _check_keys(overrides)
        try:
            _check_keys(settings)
            return cls(**settings | overrides)
        except ThunderTokError as error:
            raise ThunderTokError(f"config {path}: {error}") from None

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        specials, sizes = specials_of(self).tokens, sizes_of(self)
        for token in specials:
            if len(token) < 2 or token in (UNKNOWN, *BYTE_NAMES) or not token.isprintable():
                raise ValueError(
                    f"{token!r} cannot be a special token. Use two or more printable characters, "
                    f"other than {UNKNOWN} and the names of bytes."
                )
        least = FIRST_LEARNED_ID + len(specials)
        if sizes[-1] < least:
            raise ValueError(
                f"vocab_size {sizes[-1]} has no room for the 256 bytes, {UNKNOWN} and {len(specials)} special "
                f"token(s). Ask for {least} or more."
            )
        if sizes[0] - least > self.seeds:
            raise ValueError(
                f"vocab_size {sizes[0]} is more than seeds ({self.seeds}). Raise seeds above it."
            )
        if self.sample_documents and self.sample_bytes:
            raise ValueError(
                "sample_documents and sample_bytes are both set. Keep one, and set the other to null."
            )
        return self


def _check_keys(settings: Mapping[Any, Any]) -> None:
    for key in settings:
        if key not in TrainConfig.model_fields:
            nearest = difflib.get_close_matches(str(key), TrainConfig.model_fields, n=1, cutoff=0)[0]
            raise ThunderTokError(f'unknown key "{key}". Did you mean "{nearest}"?')


def shipped_configs() -> dict[str, Path]:
    """A wheel holds them inside the package, a checkout beside it."""
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def sizes_of(config: TrainConfig) -> list[int]:
    """The vocabulary sizes asked for, largest first."""
    sizes = config.vocab_size
    return [sizes] if isinstance(sizes, int) else sorted(set(sizes), reverse=True)


def specials_of(config: TrainConfig) -> Specials:
    roles = (config.bos_token, config.eos_token, config.pad_token)
    chatml = config.chat_template == "chatml"
    tokens = [
        *(token for token in roles if token is not None),
        *config.special_tokens,
        *(("<|im_start|>", "<|im_end|>") if chatml else ()),
        *(f"<|reserved_{number}|>" for number in range(config.reserved_tokens)),
    ]
    return Specials(tuple(dict.fromkeys(tokens)), *roles, CHATML if chatml else config.chat_template)
