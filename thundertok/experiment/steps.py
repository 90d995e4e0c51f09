"""A step of an experiment, and the record by which a later run knows that it is done."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from thundertok.errors import ThunderTokError
from thundertok.storage import Folder, upgrades
from thundertok.storage.records import RUN, describe_changes, read_record, write_record

FORMAT = 2


@dataclass(frozen=True, eq=False)
class Step:
    """`action` takes the keywords `workers`, `ray` and `progress`, and ends by writing the file `product`.

    `settings` holds all that decides the product, apart from what the steps in `needs` made.
    """

    name: str
    product: str
    action: Callable[..., Any]
    settings: dict[str, Any]
    needs: tuple["Step", ...] = ()
    # What it occupies: a core, a share of the cores, a run's workers, one GPU or core, or all there is.
    claim: Literal["core", "cores", "run", "device", "alone"] = "core"
    is_measurement: bool = False  # Then other settings replace the product. Otherwise they are refused.
    needs_all: bool = True  # Otherwise it runs even if some of its needs have failed.

    @property
    def marker(self) -> str:
        return f"steps/{self.name}.json"

    def signature(self) -> dict[str, Any]:
        return json.loads(json.dumps(self.settings | {need.name: need.signature() for need in self.needs}))


def mark_done(folder: Folder, step: Step, seconds: float) -> None:
    write_record(
        folder, step.marker, {"format": FORMAT, "settings": step.signature(), "seconds": round(seconds, 1)}
    )


def stored_settings(folder: Folder, parent: str) -> Iterator[dict[str, Any]]:
    """Of the trainings under the name `parent` that are done, and then of those that have begun."""
    for name in (markers := folder / f"steps/{parent}").names():
        if name.endswith(".json"):
            yield read_record(markers, name, FORMAT)["settings"]
    for name in (folder / parent).names():
        if (run := folder / parent / name).exists(RUN):
            yield read_record(run, RUN)["config"]


def unfinished(folder: Folder, steps: Sequence[Step], marks: Mapping[str, str]) -> list[Step]:
    """Those of `steps`, in their order, that have yet to run. Changes nothing."""
    left: list[Step] = []
    for step in steps:
        if not (folder.exists(step.marker) and folder.exists(step.product)):
            left.append(step)
            continue
        stored = upgrades.step(read_record(folder, step.marker, FORMAT)["settings"], step.signature(), marks)
        changes = describe_changes(stored, step.signature())
        if stored.get("cuts") == "paper" != step.settings.get("cuts", "paper"):
            raise ThunderTokError(
                f"{folder / step.name} was made with the paper's recipe, which is not the default. "
                "Give that tokenizer `config: paper`, or another name, or pass another --output."
            )
        if changes and not step.is_measurement:
            raise ThunderTokError(
                f"{folder / step.name} was made with other settings: {changes}. "
                "Undo the change, give the tokenizer another name, or pass another --output."
            )
        if changes or (step.is_measurement and any(need in left for need in step.needs)):
            left.append(step)
    return left


def forget(folder: Folder, steps: Sequence[Step]) -> None:
    """Before they run, so that a report after a failure shows no figure of other settings."""
    for step in steps:
        folder.remove(step.marker)
        if step.is_measurement:
            folder.remove(step.product)
