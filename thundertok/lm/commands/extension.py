"""Adding tokens to a pretrained model. For the tokenizer alone, torch is not imported."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from thundertok.corpus import ReadOptions
from thundertok.distributed.cluster import check_count
from thundertok.distributed.connection import open_cluster
from thundertok.errors import ThunderTokError
from thundertok.lm.config import ExtendConfig
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.lm.extending.record import EXTENSION, tokenizer_record
from thundertok.lm.extending.vocabulary import MERGE_BYTES, Extender, Extension
from thundertok.lm.extending.workload import read_workload
from thundertok.outputs import Inputs, check_run_folder
from thundertok.storage import Folder
from thundertok.storage.records import RUN, check_resumable, read_record, write_record
from thundertok.tokenizer.files import CHAT_TEMPLATE, CONFIG, RECORD, TOKENIZER
from thundertok.utils.progress import Progress

_TOKENIZER_ONLY = {"command": "extend", "tokenizer only": True}
_TOKENIZER_FILES = (EXTENSION, RECORD, CHAT_TEMPLATE, CONFIG, TOKENIZER)
_BYTES_A_TOKEN = 8  # Generous, so that a sample lasts for the whole training.


def extend(
    model: str,
    corpus: Sequence[str],
    config: ExtendConfig,
    output: str,
    *,
    valid: Sequence[str] = (),
    general: Sequence[str] = (),
    tokenizer_only: bool = False,
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
    workers: int | None = None,
    ray: str | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Gives what it writes to extension.json."""
    check_count("--workers", workers)
    folder, progress, add = Folder(output), progress or Progress(), config.add
    check_run_folder(
        "extend", folder, Inputs([corpus, valid, general], [model], whole_files=options.whole_files)
    )
    has_model = _holds_a_model(folder, tokenizer_only)
    if tokenizer_only:
        old = TokenizerCopy.load(model)
    else:
        from thundertok.lm.extending import training

        source, old = training.open_model(model, config, workers)
    extender = Extender(model, old)

    options = replace(options, end_of_text=old.role("eos") or options.end_of_text)
    size = max(MERGE_BYTES, _BYTES_A_TOKEN * (config.most_rows or 0) * config.sequence_length)
    with open_cluster(ray, workers, progress) as cluster, progress.stage("reading"):
        workload = read_workload(corpus, valid, options, size, cluster)
        others = read_workload(general, (), options, size, cluster) if general else None
    given = others.train if others else []
    if tokenizer_only:
        extension = extender.extend(workload, given, add, ray, progress)
        write_record(folder, RUN, _TOKENIZER_ONLY)
        folder.publish({name: extension.new.files.get(name) for name in _TOKENIZER_FILES})
        write_record(folder, EXTENSION, record := tokenizer_record(extension, workload))
        return record

    run: dict[str, Any] = {"command": "extend", "model": source.identity(), "tokenizer": old.digest}
    run |= {"workload": workload.digest, "general": others and others.digest, "config": config.recipe()}
    if has_model and check_resumable(folder, run) and folder.exists(EXTENSION):
        progress.note(f"{folder} is complete already")
        return read_record(folder, EXTENSION)
    # A workload with too few new tokens is refused here, before the model spends any time.
    kept = Extension.load(folder, old)
    draft = kept or extender.extend(workload, given, add, ray, progress)
    if not has_model:
        for name in _TOKENIZER_FILES:
            folder.remove(name)
        write_record(folder, RUN, run)

    def settle(samples: list[str]) -> Extension:
        is_final = kept or not samples or not extender.heeds_general_text
        extension = draft if is_final else extender.extend(workload, samples, add, ray, progress)
        extension.save(folder)
        saving = 1 - extension.tokens[add] / extension.tokens[0]
        progress.note(f"{add:,} new tokens save {saving:.1%} of the held-out ones")
        return extension

    record = training.train_and_measure(
        source, old, settle, workload, others, config, run, folder, workers, ray, progress
    )
    write_record(folder, EXTENSION, record)
    return record


def _holds_a_model(folder: Folder, tokenizer_only: bool) -> bool:
    """Or else nothing but an earlier result of --tokenizer-only, which is replaced."""
    has_model = folder.exists(RUN) and "tokenizer only" not in read_record(folder, RUN)
    if has_model and tokenizer_only:
        raise ThunderTokError(f"{folder} holds a model of `extend`. Pass another --output, or remove it.")
    if not has_model and not set(folder.names()) <= {RUN, *_TOKENIZER_FILES}:
        raise ThunderTokError(f"{folder} holds other files. Pass --output an empty or new folder.")
    return has_model
