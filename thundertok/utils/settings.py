"""How a config is read, checked and overridden, whatever it configures."""

import difflib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import yaml
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from thundertok.errors import ThunderTokError
from thundertok.utils.sizes import parse_size


def _not_a_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


Number = Annotated[float, BeforeValidator(_not_a_truth_value)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_not_a_truth_value)]
Size = Annotated[Count, BeforeValidator(lambda value: parse_size(value) if isinstance(value, str) else value)]


class Settings(BaseModel):
    """Frozen settings, checked when they are made."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    _SHIPPED: ClassVar[str] = "*.yaml"  # Which files under configs/ are of this class.

    def __init__(self, **settings: Any) -> None:
        self._check_keys(settings)
        try:
            super().__init__(**settings)
        except ValidationError as error:
            first = error.errors()[0]
            cause = first["msg"].removeprefix("Value error, ").removeprefix("Input ")
            if first["type"] == "missing":
                cause = f"{first['loc'][0]} is missing. Add it."
            elif first["loc"]:
                cause = f"{first['loc'][0]} is {settings[str(first['loc'][0])]!r}, but {cause}."
            raise ThunderTokError(cause) from None

    @classmethod
    def load(cls, name_or_file: str | os.PathLike[str], /, **overrides: Any) -> Self:
        """Read a shipped config by its name, or a YAML file. In `overrides`, "a.b" is key b of section a.

        A file with the line `config: NAME` starts from that shipped config.
        """
        shipped = shipped_configs(cls._SHIPPED)
        path = shipped.get(os.fspath(name_or_file), Path(name_or_file))
        try:
            settings = yaml.safe_load(path.read_bytes()) or {}
        except OSError as error:
            raise ThunderTokError(
                f"config {path}: {error.strerror}. Pass a YAML file or one of: {', '.join(shipped)}."
            ) from None
        except yaml.YAMLError as error:
            raise ThunderTokError(f"config {path}: not valid YAML: {' '.join(str(error).split())}") from None
        if not isinstance(settings, dict):
            raise ThunderTokError(f"config {path}: expected lines such as `seed: 1`.")
        if "config" in settings:
            if (name := str(settings.pop("config"))) not in shipped:
                raise ThunderTokError(
                    f"config {path}: cannot start from {name!r}. Name one of: {', '.join(shipped)}."
                )
            settings = cls.load(name).model_dump(exclude_unset=True) | settings
        cls._check_keys({key.partition(".")[0]: None for key in overrides})
        try:
            cls._check_keys(settings)
            for key, value in overrides.items():
                settings = _with(settings, key.split("."), value)
            return cls(**settings)
        except ThunderTokError as error:
            raise ThunderTokError(f"config {path}: {error}") from None

    @classmethod
    def _check_keys(cls, settings: Mapping[Any, Any]) -> None:
        for key in settings:
            if key not in cls.model_fields:
                nearest = difflib.get_close_matches(str(key), cls.model_fields, n=1, cutoff=0)[0]
                raise ThunderTokError(f'unknown key "{key}". Did you mean "{nearest}"?')


def _with(section: Any, path: list[str], value: Any) -> dict[str, Any]:
    if not isinstance(section, dict):  # Empty, or just the name of a config.
        section = {} if section is None else {"config": section}
    key, *rest = path
    return section | {key: _with(section.get(key), rest, value) if rest else value}


def shipped_configs(pattern: str = "*.yaml") -> dict[str, Path]:
    """A wheel holds them inside the package, a checkout beside it."""
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob(pattern))}
