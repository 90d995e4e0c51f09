"""Everything that decides which tokenizer comes out. How it is computed is not here."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from thundertok.settings import Count, Number, Settings, Size
from thundertok.tokenizer.viterbi import MAX_LENGTH
from thundertok.tokenizer.vocabulary import BYTE_NAMES, FIRST_LEARNED_ID, UNKNOWN, Specials

CHATML = (
    "{{ bos_token or '' }}{% for message in messages %}"
    "{{ '<|im_start|>' + message['role'] + '\\n' + message['content'] + '<|im_end|>\\n' }}{% endfor %}"
    "{% if add_generation_prompt %}{{ '<|im_start|>assistant\\n' }}{% endif %}"
)


class TrainConfig(Settings):
    """The settings of a training run, checked when it is made. docs/configuration.md explains each.

    >>> TrainConfig(vocab_size=32_000, prune_percent=20).seeds
    1000000
    """

    vocab_size: Count | Annotated[tuple[Count, ...], Field(min_length=1)] = 128_000

    seeds: Annotated[Count, Field(le=16_000_000)] = 1_000_000
    min_count: Count = 2
    max_token_characters: Annotated[Count, Field(le=MAX_LENGTH)] = 16
    max_token_bytes: Annotated[Count, Field(ge=4, le=MAX_LENGTH)] = MAX_LENGTH
    partial_characters: Literal["none", "isolated", "any"] = "none"
    phrases: Literal["none", "words", "punctuation", "inside-words", "any"] = "words"

    score: Literal["entropy", "likelihood", "savings"] = "entropy"
    prune_percent: Annotated[Number, Field(ge=1, lt=100)] = 25.0
    token_cost: Annotated[Number, Field(ge=0, le=64)] = 0.0

    sample_documents: Count | None = None
    sample_bytes: Size | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0

    bos_token: str | None = None
    eos_token: str | None = "<|endoftext|>"
    pad_token: str | None = None
    special_tokens: tuple[str, ...] = ()
    reserved_tokens: Annotated[int, Field(ge=0, le=100_000)] = 0
    chat_template: str | None = None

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
                f"vocab_size {sizes[-1]} has no room for the 256 bytes, {UNKNOWN} and {len(specials)} "
                f"special token(s). Ask for {least} or more."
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
