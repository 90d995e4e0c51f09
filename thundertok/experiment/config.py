"""What an experiment compares. Its sections are the configs of the commands that it chains."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Self, TypeVar

from pydantic import BeforeValidator, Field, model_validator

from thundertok.baselines.recipe import BaselineRecipe
from thundertok.baselines.train import KINDS
from thundertok.errors import ThunderTokError
from thundertok.evaluation.suites import BENCHMARKS, BYTES_A_POSITION, CANONICAL_BITS, expand
from thundertok.lm.config import BUDGETS, AdaptConfig, FinetuneConfig, PretrainConfig
from thundertok.lm.data.conversations import Fields
from thundertok.training.config import TrainConfig
from thundertok.utils.settings import Count, Settings, Size

ORIGINAL = "original"  # The row of `base_model` with its own tokenizer.
_NAME = re.compile(r"[a-z0-9][a-z0-9_.+-]*", re.IGNORECASE)

_Section = TypeVar("_Section", bound=Settings)
_Names = Annotated[
    tuple[str, ...], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
]
_Keys = Annotated[
    dict[str, Any],
    BeforeValidator(lambda value: {"config": value} if isinstance(value, str) else value or {}),
]


@dataclass(frozen=True)
class Baseline:
    kind: str
    choices: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Existing:
    location: str


Recipe = TrainConfig | Baseline | Existing


class ExperimentConfig(Settings):
    _SHIPPED: ClassVar[str] = "experiments/*.yaml"

    corpus: _Names = ()
    valid: _Names = ()
    output: str | None = None

    tokenizers: Annotated[dict[str, _Keys | None], Field(min_length=1)]
    vocab_size: Count = 128_000
    sample_documents: Count | None = None
    sample_bytes: Size | None = None

    model: _Keys
    variants: dict[str, dict[str, Any]] = Field(default_factory=dict)
    base_model: str | None = None
    seeds: Annotated[tuple[Annotated[int, Field(ge=0)], ...], Field(min_length=1)] = (0,)

    finetune: _Keys | None = None
    finetune_data: _Names = ()
    prompt_field: str | None = None
    answer_field: str | None = None

    tasks: _Names = ()
    data_dir: str | None = None
    limit: Count | None = None
    max_tokens: Count | None = None
    prompt_bytes: Count | None = None
    by: Annotated[str, Field(min_length=1)] | None = None
    sentences: Annotated[int, Field(ge=0)] = 1000

    @classmethod
    def load(cls, name_or_file: str | os.PathLike[str], /, **overrides: Any) -> Self:
        """A budget among `overrides` replaces that of the file, whatever its unit."""
        for section in ("model", "finetune"):
            if overrides.keys() & (budgets := [f"{section}.{unit}" for unit in BUDGETS]):
                overrides |= {key: None for key in budgets if key not in overrides}
        return super().load(name_or_file, **overrides)

    @model_validator(mode="after")
    def _check_sections(self) -> Self:
        if len(set(self.seeds)) < len(self.seeds):
            raise ValueError("seeds names one seed twice. Give each once.")
        if any("seed" in keys for keys in (self.model, *self.variants.values())):
            raise ValueError("model sets seed. List it under seeds.")
        taken = {ORIGINAL} if self.base_model else set()
        for section, names in (("tokenizers", self.tokenizers), ("variants", self.variants)):
            for name in names:
                if not _NAME.fullmatch(name) or name.lower() in taken:
                    raise ValueError(
                        f"{section}: {name!r} cannot name a folder of its own. Use letters, digits and "
                        "hyphens, and a name that no other has."
                    )
                taken.add(name.lower())
        for name, tokenizer in self.rows().items():
            if tokenizer not in self.tokenizers:
                raise ValueError(f"variants.{name}: set tokenizer to one of {', '.join(self.tokenizers)}.")
            self.recipe(tokenizer)
            training = self.training(self.seeds[0], name)
            if not (training.steps or training.tokens):
                raise ValueError("model needs steps or tokens, so that every tokenizer gets the same budget.")
        if self.finetune_data and self.finetune is None:
            raise ValueError("finetune_data is set without finetune. Add `finetune: {}` for its defaults.")
        if CANONICAL_BITS in self.tasks:
            raise ValueError(f"tasks: the report has no {CANONICAL_BITS}. Run `evaluate` on its models.")
        self.tuning(self.seeds[0])
        self.benchmarks()
        return self

    def rows(self) -> dict[str, str]:
        """The name of each row of the report that is trained, and its tokenizer."""
        variants = {name: str(keys.get("tokenizer")) for name, keys in self.variants.items()}
        return {name: name for name in self.tokenizers} | variants

    def recipe(self, name: str) -> Recipe:
        keys = dict(self.tokenizers[name] or {})
        with _section(f"tokenizers.{name}"):
            if "load" in keys:
                if len(keys) > 1:
                    raise ThunderTokError("load takes no other key. Remove the rest.")
                return Existing(str(keys["load"]))
            if "baseline" in keys:
                if (kind := keys.pop("baseline")) not in KINDS:
                    raise ThunderTokError(f"no baseline {kind!r}. Choose from {', '.join(KINDS)}.")
                if keys.keys() - BaselineRecipe.model_fields.keys():
                    known = ", ".join(BaselineRecipe.model_fields)
                    raise ThunderTokError(f"baseline takes no other key than {known}. Remove the rest.")
                choices = BaselineRecipe(**keys)
                choices.check_for(kind)
                return Baseline(kind, choices.model_dump(exclude_defaults=True))
            shared = self.model_dump(include={"vocab_size", "sample_documents", "sample_bytes"})
            recipe = _load(TrainConfig, shared | keys)
            if not isinstance(recipe.vocab_size, int):
                raise ThunderTokError("vocab_size is a list. Give each size a name of its own.")
            return recipe

    def training(self, seed: int, row: str = "") -> PretrainConfig | AdaptConfig:
        own = {key: value for key, value in self.variants.get(row, {}).items() if key != "tokenizer"}
        no_budget = dict.fromkeys(BUDGETS) if own.keys() & BUDGETS else {}
        keys = self.model | no_budget | own | {"seed": seed}
        with _section(f"variants.{row}" if own else "model"):
            return _load(AdaptConfig, keys) if self.base_model else _load(PretrainConfig, keys)

    def tuning(self, seed: int) -> FinetuneConfig | None:
        with _section("finetune"):
            return None if self.finetune is None else _load(FinetuneConfig, self.finetune | {"seed": seed})

    def fields(self) -> Fields:
        return Fields(self.prompt_field, self.answer_field)

    def window_bytes(self) -> int:
        """In which bits per byte are measured: one for all rows, and within what each was trained on."""
        loops = [self.training(0, row) for row in self.rows()]
        return min(loop.window_bytes or BYTES_A_POSITION * loop.sequence_length for loop in loops)

    def benchmarks(self) -> list[str]:
        """Bits per byte and inference time are measured whether or not `tasks` names them."""
        with _section("tasks"):
            return [task for task in expand(self.tasks) if task in BENCHMARKS] if self.tasks else []


def _load(kind: type[_Section], keys: Mapping[str, Any]) -> _Section:
    rest = {str(key): value for key, value in keys.items() if key != "config"}
    return kind.load(str(keys["config"]), **rest) if "config" in keys else kind(**rest)


@contextmanager
def _section(name: str) -> Iterator[None]:
    try:
        yield
    except ThunderTokError as error:
        raise ValueError(f"{name}: {error}") from None
