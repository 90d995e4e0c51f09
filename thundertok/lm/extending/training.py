"""The model's half of `extend`: probe the original, train through the one loop, and measure the result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from thundertok.distributed.cluster import Cluster, Placement
from thundertok.distributed.process_group import Work, run_process_group
from thundertok.errors import ThunderTokError
from thundertok.lm.config import ExtendConfig
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.lm.extending.model import CrossEntropyOfRows, Extended
from thundertok.lm.extending.probing import Probes, openings_of
from thundertok.lm.extending.record import tokenizer_record
from thundertok.lm.extending.report import Report, paired, prompts_of
from thundertok.lm.extending.rows import (
    Row,
    as_examples,
    joined,
    packed,
    sampled_row,
    windows,
    with_old_prompts,
)
from thundertok.lm.extending.vocabulary import Extension
from thundertok.lm.extending.workload import Workload
from thundertok.lm.models import StoredModel
from thundertok.lm.training.driver import check_settings, drive, open_workers
from thundertok.lm.training.loop import Job
from thundertok.storage import Folder, redact
from thundertok.utils.progress import Progress

_PROBED_ROWS, _HELD_SAMPLED_ROWS = 16, 24
_MOST_SAMPLED_TOKENS = 4_000_000


def open_model(name: str, config: ExtendConfig, workers: int | None) -> tuple[StoredModel, TokenizerCopy]:
    """With the checks that need no text."""
    source = StoredModel(name)
    copy = TokenizerCopy.of_model(source.location, source.start_id())
    check_settings(config, source.config, workers)
    table = source.outline().get_input_embeddings()
    if copy.tokenizer.vocab_size > len(table.weight):
        raise ThunderTokError(
            f"{redact(name)}: its tokenizer has more ids than its {len(table.weight):,} embeddings. "
            "Put the model's own tokenizer in its folder."
        )
    if type(table) is not torch.nn.Embedding or getattr(source.config, "quantization_config", None):
        raise ThunderTokError(
            f"{redact(name)}: is quantised, or changes its embeddings as it looks them up. "
            "Extend a model with plain weights, of an architecture such as Llama, Qwen2 or GPT-2."
        )
    return source, copy


def train_and_measure(
    source: StoredModel,
    old: TokenizerCopy,
    settle: Callable[[list[str]], Extension],
    workload: Workload,
    general: Workload | None,
    config: ExtendConfig,
    run: dict[str, Any],
    output: Folder,
    workers: int | None,
    ray: str | None,
    progress: Progress,
) -> dict[str, Any]:
    """Gives the record of the run. `settle` gives the tokenizer, from the text that the original wrote."""
    if config.precision == "auto" and ray in (None, "local") and _has_fast_bf16():
        config = config.model_copy(update={"precision": "bf16"})
    length, share = config.sequence_length, config.general_share
    positions = getattr(source.config, "max_position_embeddings", 4 * length)

    def planned(text: Row, copy: TokenizerCopy) -> tuple[list[Row], int]:
        """The rows of the workload, and the number of general ones."""
        own = windows(text, copy, length, config.most_rows and math.ceil(config.most_rows * (1 - share)))
        return own, math.ceil(len(own) * share / (1 - share))

    own, others = planned(packed(workload.train, old), old)
    sampled = 0 if general else min((others + _HELD_SAMPLED_ROWS) * length, _MOST_SAMPLED_TOKENS)
    probes = Probes(
        source,
        openings_of(old),
        own[:: max(1, len(own) // _PROBED_ROWS)][:_PROBED_ROWS],
        sampled,
        config,
        output,
    )

    with open_workers(config, workers, ray, progress) as team:
        if not probes.is_done:
            _run_stage("probing the original", probes, team, config, progress)
        extension = settle(samples := probes.samples(old.tokenizer))
        new = extension.new
        own, others = planned(packed(workload.train, new), new)
        if general:
            rest, aside = (packed(documents, new) for documents in (general.train, general.held))
        else:
            rest, aside = _divided([sampled_row(text, new) for text in samples], _HELD_SAMPLED_ROWS * length)
        rows = own + _repeated(windows(rest, new, length, others), others)
        held = {"workload": packed(workload.held, new), "general": aside}
        scored = {
            name: paired(windows(each, new, length, config.validation_sequences), extension, positions)
            for name, each in held.items()
        }

        counts = np.bincount(joined(rows).ids, minlength=new.tokenizer.vocab_size)
        start = Extended(source, old.tokenizer.vocab_size, extension.parts, counts, *probes.moments(), config)
        train = as_examples(with_old_prompts(rows, extension, length, config.seed))
        valid = as_examples([pair.after for pair in scored["workload"]])
        lengths = new.byte_lengths()
        job = Job(
            config,
            start,
            CrossEntropyOfRows,
            train,
            valid,
            lengths,
            new.files,
            [new.eos_id],
            output,
            new.bos_id,
        )
        drive(replace(job, plain=start.plain), run, workers, ray, progress, team)

        spellings = [token[:size] for token, size in zip(new.tokenizer.spellings, lengths, strict=True)]
        prompts = prompts_of(scored["workload"], extension, positions)
        report = Report(source, StoredModel(output.url), scored, prompts, spellings, start.first, config)
        return tokenizer_record(extension, workload) | _run_stage("measuring", report, team, config, progress)


def _run_stage(
    name: str, work: Work, team: tuple[Cluster, Placement], config: ExtendConfig, progress: Progress
) -> dict[str, Any]:
    """The workers tell notes, how far they are, and the figures that this gives."""
    figures: dict[str, Any] = {}

    def hear(event: str | float | dict[str, Any]) -> None:
        if isinstance(event, dict):
            figures.update(event)
        elif isinstance(event, str):
            progress.note(event)
        else:
            progress.advance(event)

    with progress.stage(name):
        run_process_group(team[0], work, team[1], config.max_restarts, hear, config.worker_logs)
    return figures


def _has_fast_bf16() -> bool:
    """Such a CPU multiplies it several times as fast as float32, and any other far more slowly."""
    return any(map(torch.cpu.get_capabilities().get, ("avx512_bf16", "amx_bf16")))


def _divided(samples: Sequence[Row], tokens: int) -> tuple[Row, Row]:
    """Those to train on, and the first few with that many tokens, which are held out."""
    count = int(np.searchsorted(np.cumsum([len(row.ids) for row in samples]), tokens)) + 1
    count = min(count, len(samples) - 1)
    return joined(samples[count:]), joined(samples[:count])


def _repeated(rows: list[Row], count: int) -> list[Row]:
    return [rows[number % len(rows)] for number in range(count if rows else 0)]
