"""Reading the inputs that an experiment needs only late, so that a fault in one shows before any training."""

from collections.abc import Sequence

from thundertok.analysis.groups import GroupNames
from thundertok.corpus import ReadOptions, open_corpus
from thundertok.errors import ThunderTokError
from thundertok.evaluation.rows import files_in
from thundertok.evaluation.suites import BENCHMARKS
from thundertok.experiment.config import Existing, ExperimentConfig
from thundertok.experiment.plan import COMPARISON, REPORT, SUMMARY, Plan
from thundertok.experiment.steps import Step
from thundertok.lm.data.conversations import read_conversations
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.lm.models import StoredModel
from thundertok.lm.training.driver import check_settings
from thundertok.outputs import Inputs, check_outputs
from thundertok.training.config import TrainConfig


def check_given(config: ExperimentConfig) -> None:
    for is_given, wanted in (
        (config.corpus, "a corpus. Pass --corpus"),
        (config.valid, "held-out text. Pass --valid"),
        (config.finetune is None or config.finetune_data, "conversations. Pass --set finetune_data=FILES"),
    ):
        if not is_given:
            raise ThunderTokError(f"the experiment needs {wanted}.")


def check_apart(plan: Plan, left: Sequence[Step]) -> None:
    """What an earlier step made may be an input, unless it is to be made again."""
    config = plan.config
    folders = [config.base_model]
    for recipe in map(config.recipe, config.tokenizers):
        if isinstance(recipe, Existing | TrainConfig):
            folders.append(recipe.location if isinstance(recipe, Existing) else recipe.base)
    corpora, rows = [config.corpus, config.valid, config.finetune_data], files_in(config.data_dir, BENCHMARKS)
    made = [step.product if step.is_measurement else step.name for step in left]
    outputs = [("--output", plan.folder / name) for name in (*made, REPORT, SUMMARY, COMPARISON)]
    check_outputs(outputs, Inputs(corpora, folders, rows, plan.options.whole_files))


def check_inputs(plan: Plan, left: Sequence[Step], may_fetch: bool = True) -> None:
    """Those that are given, and that a step in `left` reads. Without `may_fetch`, the Hub is not asked."""
    config, kinds = plan.config, {step.name.partition("/")[0] for step in left}
    if plan.valid and kinds & {"results", "timings"}:
        _check_text(plan)
    if plan.conversations and "finetuned" in kinds:
        _check_conversations(plan)
    tasks = [task for step in left for task in step.settings.get("tasks", ()) if task in BENCHMARKS]
    if tasks and (config.data_dir or may_fetch):
        _check_benchmarks(list(dict.fromkeys(tasks)), config.data_dir)
    for name, step in plan.tokenizers.items():
        if may_fetch and step in left and isinstance(recipe := config.recipe(name), Existing):
            TokenizerCopy.load(recipe.location)
    if may_fetch and config.base_model and "models" in kinds:
        (source := StoredModel(config.base_model)).identity()
        for row in config.rows():
            check_settings(config.training(0, row), source.config, None)
    if tuning := config.tuning(0):
        shortest = min(config.training(0, row).sequence_length for row in config.rows())
        if not config.base_model and tuning.sequence_length > shortest:
            raise ThunderTokError(
                f"finetune.sequence_length {tuning.sequence_length} is more than the model's {shortest} "
                f"positions. Pass --set finetune.sequence_length={shortest}."
            )


def _check_text(plan: Plan) -> None:
    by, documents = plan.config.by, 0
    names = GroupNames(by or "", "--valid", "Set by to a coarser column.")
    with open_corpus(plan.valid, plan.options, columns=[by] if by else []) as corpus:
        for batch in corpus.documents((by,) if by else ()):
            documents += len(batch)
            if by:
                names.of(batch[by].to_pylist())
    if not documents:
        raise ThunderTokError("--valid: there is no text to measure. Pass a corpus that has some.")


def _check_conversations(plan: Plan) -> None:
    def refuse(place: str, problem: str) -> None:
        raise ThunderTokError(f"finetune_data: {place}: {problem}.")

    found = read_conversations(plan.conversations, ReadOptions(), plan.config.fields(), refuse, "{}_field")
    count = sum(bool(conversation.turns) for _, conversation in found)
    if not count:
        raise ThunderTokError("finetune_data holds no conversation to learn. Name files that do.")


def _check_benchmarks(tasks: list[str], data_dir: str | None) -> None:
    from thundertok.evaluation.task import load_tasks

    for name, reason in load_tasks(tasks, data_dir)[1].items():
        raise ThunderTokError(f"{name} has no data: {reason} Or take it out of tasks.")
