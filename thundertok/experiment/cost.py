"""What `--dry-run` prints: the steps that are left, and what their models cost."""

from collections.abc import Sequence

from thundertok.analysis.tables import Cell, Table
from thundertok.baselines.loader import load_tokenizer
from thundertok.errors import ThunderTokError
from thundertok.experiment.config import Baseline, Existing, ExperimentConfig
from thundertok.experiment.plan import Plan
from thundertok.experiment.steps import Step
from thundertok.lm.commands.adaptation import outline_with
from thundertok.lm.config import PretrainConfig, StreamConfig
from thundertok.lm.models import NewLlama, StoredModel
from thundertok.lm.training.sizing import Sizes, measure, uses_bf16
from thundertok.training.config import sizes_of
from thundertok.utils.sizes import format_size

_SUSTAINED_FLOPS = 100e12
_USUAL_BYTES_A_TOKEN = 4


def plan_tables(plan: Plan, left: Sequence[Step], workers_a_run: int) -> list[Table]:
    rows = [
        [
            Cell(step.name),
            Cell("to do" if step in left else "done"),
            Cell(" ".join(step.settings.get("tasks", ()))),
        ]
        for step in plan.steps
    ]
    steps = Table(
        f"Steps: {len(left)} of {len(plan.steps)} to do", ["Step", "State", "Tasks"], [rows], labels=3
    )
    return [steps, _cost_table(plan, left, workers_a_run)]


def _cost_table(plan: Plan, left: Sequence[Step], workers: int) -> Table:
    rows, flops, notes = [], 0, []
    for name in plan.config.rows():
        loop, tokens_a_row = plan.config.training(0, name), _tokens_a_row(plan.config.training(0, name))
        tokens = loop.total_steps(0, tokens_a_row) * loop.batch_size * tokens_a_row
        runs = sum(run.name == name and run.training in left for run in plan.runs)
        cells = [name, str(runs), f"{'about ' * bool(loop.window_bytes)}{tokens:,}"]
        try:
            sizes = _sizes(plan.config, name, workers)
        except ThunderTokError as error:  # The plan is of use on a machine that cannot reach the model.
            notes.append(f"Sizes are unknown: {error}")
            cells += ["unknown"] * 3
        else:
            flops += (cost := runs * tokens * sizes.flops_a_token)
            cells += [f"{sizes.parameters:,}", format_size(sum(sizes.memory.values())), f"{cost:.2e}"]
        rows.append(list(map(Cell, cells)))
    if not notes:
        notes.append(
            f"In all {flops:.2e} operations: {flops / _SUSTAINED_FLOPS / 3600:,.1f} GPU-hours at a sustained "
            f"{_SUSTAINED_FLOPS / 1e12:.0f} TFLOP/s, without fine-tuning and evaluation."
        )
    headers = ["Tokenizer", "Runs to do", "Tokens a run", "Parameters", "Memory a GPU", "Operations"]
    return Table(f"Cost, with {workers} worker(s) a run", headers, [rows], notes=tuple(dict.fromkeys(notes)))


def _tokens_a_row(loop: StreamConfig) -> int:
    return loop.window_bytes // _USUAL_BYTES_A_TOKEN if loop.window_bytes else loop.sequence_length


def _sizes(config: ExperimentConfig, row: str, workers: int) -> Sizes:
    recipe, loop = config.recipe(config.rows()[row]), config.training(0, row)
    if isinstance(recipe, Existing):
        ids = load_tokenizer(recipe.location).vocab_size
    else:
        ids = config.vocab_size if isinstance(recipe, Baseline) else sizes_of(recipe)[0]
    if isinstance(loop, PretrainConfig):
        model = NewLlama(loop, ids, 0).outline()
    else:
        model = outline_with(StoredModel(config.base_model or ""), ids, loop)
    return measure(model, loop, workers, uses_bf16(loop, on_gpu=True), tokens_a_row=_tokens_a_row(loop))
