"""What programs can rely on: names, arguments, flags, config keys and shipped configs.

To record a release, run this file in its checkout and save the output in `stored/surface/`.
"""

import argparse
import inspect
import json
from importlib import import_module
from pathlib import Path

import thundertok
from thundertok.cli.main import COMMANDS

# All that a release's manual shows. Nothing is ever taken off this list.
NAMES = {
    "thundertok": ["ThunderTokError", "Tokenizer", "TrainConfig", "train"],
    "thundertok.analysis": ["compare", "fertility_figure", "render_report"],
    "thundertok.baselines": ["load_tokenizer", "train_baseline"],
    "thundertok.corpus": ["ReadOptions"],
    "thundertok.distributed.spark": ["train_from_spark"],
    "thundertok.export": ["export"],
    "thundertok.integrations.transformers": ["ThunderTokenizer"],
}
CONFIGS = {
    "thundertok": ["TrainConfig"],
    "thundertok.lm.config": ["PretrainConfig", "FinetuneConfig", "AdaptConfig"],
    "thundertok.experiment.config": ["ExperimentConfig"],
}


def _named(homes):
    return {f"{home}.{name}": getattr(import_module(home), name) for home in homes for name in homes[home]}


def _arguments(function):
    """With the position of each that may be passed by position, and whether it must be given."""
    return [
        f"{each.name}{f'@{position}' * (each.kind <= each.POSITIONAL_OR_KEYWORD)}"
        + "?" * (each.default is not each.empty or each.kind == each.VAR_KEYWORD)
        for position, each in enumerate(inspect.signature(function).parameters.values())
    ]


def surface():
    found, checkout = {}, Path(thundertok.__file__).parents[1]
    for name, value in _named(NAMES).items():
        found[name] = _arguments(value) if inspect.isfunction(value) else []
    for name, member in inspect.getmembers(thundertok.Tokenizer):
        if not name.startswith("_"):
            found[f"Tokenizer.{name}"] = _arguments(member) if callable(member) else []
    for kind in _named(CONFIGS).values():
        found[f"keys of {kind.__name__}"] = list(kind.model_fields)
    for command in COMMANDS:
        import_module(f"thundertok.cli.{command}").add_arguments(parser := argparse.ArgumentParser())
        found[f"thundertok {command}"] = [
            f"{flag} {choice}".strip()
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
            for choice in action.choices or [""]
        ]
    for folder, pattern in (("configs", "*.yaml"), ("jobs", "*.py")):
        files = (checkout / folder).rglob(pattern)
        found[folder] = sorted(file.relative_to(checkout / folder).as_posix() for file in files)
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in surface().items()]
    print("{", ",\n".join(lines), "}", sep="\n")
