"""The settings of the trainings. docs/language-models.md and docs/extending.md explain each."""

import math
import os
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from thundertok.distributed.cluster import largest_divisor
from thundertok.errors import ThunderTokError
from thundertok.utils.settings import Count, Number, Settings

_Share = Annotated[Number, Field(ge=0, lt=1)]
_Positive = Annotated[Number, Field(gt=0)]
_TOKENS_A_NEW_ONE, _MOST_PASSES = 1000, 3
_FEWEST_TOKENS = 700_000  # Runs of up to 300,000 ended about 10% worse, with few new tokens as with many.
BUDGETS = ("steps", "tokens", "passes")


class _Means(Settings):
    """How a run is computed and watched. These may change when it resumes."""

    micro_batch_size: Count | Literal["auto"] = 4
    zero_stage: Literal[1, 2, 3] = 1
    device: Literal["auto", "cpu", "gpu"] = "auto"
    precision: Literal["auto", "bf16", "fp32"] = "auto"
    activation_checkpointing: bool = False
    compile: bool = False
    loss_chunk: Count = 512
    log_every: Count = 10
    validate_every: Count = 500
    validation_sequences: Count = 1024
    checkpoint_every: Count = 500
    keep_checkpoints: Count = 2
    max_restarts: Annotated[int, Field(ge=0)] = 3
    max_skipped_steps: Annotated[int, Field(ge=0)] = 1
    outage_minutes: Annotated[Number, Field(ge=0, le=25)] = 20  # The other workers wait for 30 at most.
    snapshots: tuple[Count, ...] = ()
    worker_logs: bool = False


class LoopConfig(_Means):
    steps: Count | None = None
    tokens: Count | None = None
    passes: _Positive | None = None

    sequence_length: Annotated[Count, Field(ge=2)] = 1024
    batch_size: Count = 288
    learning_rate: _Positive = 5e-4
    final_learning_rate: Annotated[Number, Field(ge=0)] = 1e-8
    warmup_share: _Share = 0.001
    schedule: Literal["cosine", "linear"] = "cosine"
    decay_share: Annotated[Number, Field(gt=0, le=1)] = 1.0
    optimizer: Literal["adamw", "muon"] = "adamw"
    muon_learning_rate: _Positive = 0.02
    embedding_learning_rate: _Positive | None = None
    head_learning_rate: _Positive | None = None
    beta1: _Share = 0.9
    beta2: _Share = 0.999
    weight_decay: Annotated[Number, Field(ge=0)] = 0.01
    gradient_clip: Annotated[Number, Field(ge=0)] = 1.0
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0

    @classmethod
    def load(cls, name_or_file: str | os.PathLike[str], /, **overrides: Any) -> Self:
        """A budget among `overrides` replaces that of the file, whatever its unit."""
        if overrides.keys() & BUDGETS:
            overrides = dict.fromkeys(BUDGETS) | overrides
        return super().load(name_or_file, **overrides)

    @model_validator(mode="after")
    def _check_loop(self) -> Self:
        if len(given := [key for key in BUDGETS if getattr(self, key)]) > 1:
            raise ValueError(f"{' and '.join(given)} are set together. Keep one of them.")
        if self.final_learning_rate > self.learning_rate:
            raise ValueError("final_learning_rate is above learning_rate. Lower it.")
        return self

    def with_defaults(self, defaults: dict[str, Any]) -> Self:
        return self.model_copy(update={key: defaults[key] for key in defaults.keys() - self.model_fields_set})

    def recipe(self) -> dict[str, Any]:
        """The settings that decide which model comes out."""
        return self.model_dump(mode="json", exclude={*_Means.model_fields})

    def total_steps(self, rows: int, tokens_a_row: float | None = None) -> int:
        """With no budget set, one pass."""
        if self.tokens:
            return math.ceil(self.tokens / (self.batch_size * (tokens_a_row or self.sequence_length)))
        return self.steps or math.ceil((self.passes or 1) * rows / self.batch_size)

    def learning_rate_at(self, step: int, total: int) -> float:
        """For steps 1 to `total`: a line up to the peak, a plateau if there is room, and then the decay."""
        warmup = math.ceil(round(self.warmup_share * total, 9))
        if step <= warmup or total == 1:
            return self.learning_rate * step / max(warmup, 1)
        start = max(warmup, total - math.ceil(round(self.decay_share * total, 9)))
        gone, length = max(0, step - start), total - start
        left = (1 + math.cos(math.pi * gone / length)) / 2 if self.schedule == "cosine" else 1 - gone / length
        return self.final_learning_rate + (self.learning_rate - self.final_learning_rate) * left


class StreamConfig(LoopConfig):
    """Of the two trainings that read a token stream."""

    window_bytes: Annotated[Count, Field(ge=16)] | None = None
    composed_embeddings: bool = False
    word_credit: bool = False


class PretrainConfig(StreamConfig):
    _SHIPPED: ClassVar[str] = "lm/llama-*.yaml"

    composed_embeddings: bool = True
    word_credit: bool = True

    hidden_size: Count = 1024
    intermediate_size: Count = 1024
    layers: Count = 24
    heads: Count = 16
    key_value_heads: Count | None = None
    tie_embeddings: bool = False
    rope_theta: _Positive = 500_000.0
    embedding_std: _Positive | None = None
    zero_outputs: bool = False

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if self.hidden_size % (2 * self.heads):
            raise ValueError(
                f"hidden_size {self.hidden_size} gives {self.heads} heads no even width. "
                f"Make it a multiple of {2 * self.heads}."
            )
        if self.heads % (self.key_value_heads or 1):
            raise ValueError(f"key_value_heads {self.key_value_heads} should divide heads ({self.heads}).")
        if self.tie_embeddings and self.head_learning_rate:
            raise ValueError(
                "with tie_embeddings the head has no rate of its own. Remove head_learning_rate."
            )
        return self


class FinetuneConfig(LoopConfig):
    _SHIPPED: ClassVar[str] = "lm/finetune-*.yaml"

    learning_rate: _Positive = 2e-5

    @model_validator(mode="after")
    def _check_budget(self) -> Self:
        if self.tokens:
            raise ValueError(
                "tokens is no budget for conversations, which vary in length. Set passes or steps."
            )
        return self


class AdaptConfig(StreamConfig):
    _SHIPPED: ClassVar[str] = "lm/adapt-*.yaml"

    learning_rate: _Positive = 2e-5
    train: Literal["embeddings", "all"] = "embeddings"
    vectors: Literal["average", "random"] = "average"


class ExtendConfig(LoopConfig):
    _SHIPPED: ClassVar[str] = "lm/extend-*.yaml"

    add: Annotated[Count, Field(le=50_000)] = 1000
    rank: Count = 16
    general_share: _Share = 0.2

    sequence_length: Annotated[Count, Field(ge=8)] = 512
    batch_size: Count = 4
    optimizer: Literal["adamw", "muon"] = "muon"
    muon_learning_rate: _Positive = 2e-3
    embedding_learning_rate: _Positive | None = 2e-2
    head_learning_rate: _Positive | None = 1e-3
    warmup_share: _Share = 0.02
    schedule: Literal["cosine", "linear"] = "linear"
    beta2: _Share = 0.99
    weight_decay: Annotated[Number, Field(ge=0)] = 0.0

    loss_chunk: Count = 128
    validation_sequences: Count = 48
    checkpoint_every: Count = 100

    @property
    def most_rows(self) -> int | None:
        """How many rows the training can read, unless its budget is in passes."""
        return None if self.passes else self.batch_size * self.total_steps(1 << 62)

    def total_steps(self, rows: int, tokens_a_row: float | None = None) -> int:
        """With no budget set, a number of tokens for each new one, but few passes over a small workload."""
        if self.steps or self.tokens or self.passes:
            return super().total_steps(rows, tokens_a_row)
        tokens = max(_TOKENS_A_NEW_ONE * self.add, _FEWEST_TOKENS)
        return math.ceil(min(tokens / self.sequence_length, _MOST_PASSES * rows) / self.batch_size)


def check_batch(config: LoopConfig, workers: int, flag: str = "--workers") -> None:
    if config.batch_size % workers:
        raise ThunderTokError(
            f"batch_size {config.batch_size} does not divide among {workers} workers. Pass {flag} "
            f"{largest_divisor(config.batch_size, workers)}, or set batch_size to a multiple of {workers}."
        )
