"""`train`: from a corpus to tokenizers on disk."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from thundertok.corpus import ReadOptions, Tally, open_corpus
from thundertok.distributed.cluster import WorkersLost, check_count
from thundertok.distributed.connection import open_cluster
from thundertok.errors import ThunderTokError
from thundertok.outputs import Inputs, check_tokenizer_folders
from thundertok.storage import Folder
from thundertok.tokenizer.files import Contents, write_folder
from thundertok.tokenizer.tokenizer import Tokenizer
from thundertok.training.automatic import fixed_for
from thundertok.training.base import open_base, specials_after
from thundertok.training.checkpoints import StageCache, WorkFolder
from thundertok.training.config import TrainConfig, record_of, sizes_of
from thundertok.training.constraints import Constraints
from thundertok.training.driver import Learned, learn
from thundertok.training.stages.balance import WeightedGroup
from thundertok.training.warm_up import compiling_ahead
from thundertok.training.workers.shards import Shards
from thundertok.training.workers.team import Team
from thundertok.training.workers.worker import Worker
from thundertok.utils.progress import Progress
from thundertok.utils.resources import peak_memory
from thundertok.utils.sizes import parse_size
from thundertok.version import __version__

Location = str | os.PathLike[str]


def train(
    corpus: Any,
    config: TrainConfig | Location | None = None,
    *,
    output: Location | None = None,
    vocab_size: int | Sequence[int] | None = None,
    workers: int | None = None,
    shards: int | None = None,
    ray: str | None = None,
    memory: int | str | None = None,
    work_dir: Location | None = None,
    text_field: str | tuple[str, ...] = "text",
    encoding: str | None = None,
    on_error: Literal["stop", "skip"] = "stop",
    whole_files: bool = False,
) -> Tokenizer:
    """Train a tokenizer, and save it to `output` if that is given.

    `corpus` is a file, folder, glob or URL; a list of those; a mapping from those to weights; a Ray
    Dataset; or an iterator of texts. `config` may be a shipped config's name or a YAML file. With
    several sizes, each is saved to a folder of its own in `output`, and the largest is returned.

    The other arguments are the flags of `thundertok train`. `workers`, `shards`, `ray`, `memory` and
    `work_dir` never change the result.
    """
    files = [] if isinstance(config, TrainConfig) else [config]
    if not isinstance(config, TrainConfig):
        config = TrainConfig() if config is None else TrainConfig.load(config)
    if vocab_size is not None:
        settings: dict[str, Any] = config.model_dump(exclude_unset=True) | {"vocab_size": vocab_size}
        config = TrainConfig(**settings)
    run_options = RunOptions(workers, shards, ray, memory, work_dir)
    options = ReadOptions(text_field, encoding, on_error, whole_files)
    run = run_training(corpus, config, output, run_options, options, Progress(), files)
    return Tokenizer(run.products[0].contents)


@dataclass(frozen=True)
class RunOptions:
    """How a run is computed."""

    workers: int | None = None
    shards: int | None = None
    ray: str | None = None
    memory: int | str | None = None
    work_dir: Location | None = None

    def __post_init__(self) -> None:
        check_count("--workers", self.workers)
        check_count("--shards", self.shards, 1 << 24)


@dataclass(frozen=True)
class Product:
    contents: Contents
    folder: Folder | None
    bytes_a_token: float  # In the last segmentation of the corpus.
    places: int
    groups: list[WeightedGroup]


@dataclass
class TrainingResult:
    """What a run made, largest first, and what that took."""

    read: Tally
    chosen: Tally
    workers: int
    shards: int
    secrets: int  # The keys and e-mail addresses that were left out of the text.
    products: list[Product] = field(default_factory=list)
    driver_peak: int = 0
    worker_peak: int = 0
    spilled: int = 0


def run_training(
    corpus: Any,
    config: TrainConfig,
    output: Location | None,
    run_options: RunOptions,
    options: ReadOptions,
    progress: Progress,
    files: Sequence[Location | None] = (),
) -> TrainingResult:
    """`files` are those that the config was read from."""
    config, base = open_base(config)
    for size in (sizes := sizes_of(config))[::-1]:
        Constraints(config, base, fixed_for(config, size, None)).check_room(size)
    memory = None if run_options.memory is None else max(parse_size(run_options.memory), 1)
    folders = output_folders(output, sizes)
    work = None if run_options.work_dir is None else WorkFolder(Folder(run_options.work_dir))
    inputs = Inputs([corpus], [config.base], files, options.whole_files)
    check_tokenizer_folders("train", folders.values(), inputs, run_options.work_dir)
    config = work.resumed(config) if work else config

    with ExitStack() as stack:
        cluster = stack.enter_context(open_cluster(run_options.ray, run_options.workers, progress))
        columns = [config.balance_by] if config.balance_by else []
        source = stack.enter_context(
            open_corpus(
                corpus,
                replace(options, end_of_text=config.eos_token or options.end_of_text),
                stash=cluster.stash,
                columns=columns,
                percent=config.sample_percent,
                seed=config.seed,
            )
        )
        team = stack.enter_context(closing(Team(cluster, config, run_options.workers, memory)))
        with suppress(WorkersLost):  # The first stage then meets the loss, and forms the team again.
            team.form()
        if not cluster.is_remote:  # On Ray the workers compile side by side, and leave no core free.
            stack.enter_context(compiling_ahead(config, team.size - 1))
        if work and work.claim(config, source, base):
            progress.note(f"resuming the run in {work.folder}")

        shards = Shards(team, source, config, run_options.shards, work, progress)
        learned = learn(shards, config, base, StageCache(work, progress))
        read, chosen = shards.tallies()
        run = TrainingResult(read, chosen, team.size, shards.count, shards.secrets)
        with progress.stage("export"):
            for size, result in learned.items():
                corpus_record = source.describe(read, folders.get(size))
                record = _record(config, size, corpus_record, run, result)
                contents = Contents(result.vocabulary, specials_after(base, config), record)
                if size in folders:
                    write_folder(folders[size], contents)
                bytes_a_token = chosen.bytes / max(result.tokens, 1)
                run.products.append(
                    Product(contents, folders.get(size), bytes_a_token, result.places, result.groups)
                )

        with suppress(WorkersLost):  # The tokenizer is made; only these figures would be missing.
            for peak, spilled in team.everyone(Worker.report):
                run.worker_peak, run.spilled = max(run.worker_peak, peak), run.spilled + spilled
        run.driver_peak = peak_memory()
        return run


def _record(
    config: TrainConfig, size: int, corpus: dict[str, Any], run: TrainingResult, learned: Learned
) -> dict[str, Any]:
    """For training.json."""
    counts = {"documents": run.chosen.documents, "text_bytes": run.chosen.bytes, "skipped": run.read.skipped}
    return {
        "algorithm": "thundertok",
        "version": __version__,
        "config": record_of(config) | {"vocab_size": size},
        "corpus": corpus | counts,
        "places": learned.places,
        "secrets": run.secrets,
    } | ({"groups": [group._asdict() for group in learned.groups]} if learned.groups else {})


def output_folders(output: Location | None, sizes: list[int]) -> dict[int, Folder]:
    if output is None:
        if len(sizes) > 1:
            raise ThunderTokError("several vocabulary sizes need a folder to be saved in. Pass output.")
        return {}
    return {size: Folder(output) / str(size) if len(sizes) > 1 else Folder(output) for size in sizes}
