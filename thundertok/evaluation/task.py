"""A task file as an lm-eval task, with few-shot examples that never give the answer away.

Beyond lm-eval's keys, a file's `metadata` holds:

    schema              the fields of a row, as far as the task uses them
    prepare             a function that gives further fields for a row
    check               a function that raises for a row that cannot be judged
    cue                 what stands in for the question in NPSQ's question-free context
    chat                whether the prompt goes through the model's chat template
    sentence_splitter   a function that names the one in use, for the record
"""

import io
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

from datasets import Dataset
from lm_eval.api.samplers import ContextSampler
from lm_eval.defaults import DEFAULT_OTHER_SEED
from lm_eval.tasks._yaml_loader import load_yaml

from thundertok.evaluation.npsq import NpsqTask
from thundertok.evaluation.rows import NoData, Row
from thundertok.evaluation.suites import BENCHMARKS
from thundertok.storage import Folder

TASK_FILES = Path(__file__).with_name("tasks")


class _Examples(ContextSampler):
    """Draws what lm-eval draws. It looks for the row asked in few cases, and not under another id."""

    is_asked: Callable[[Row], bool]

    def sample(self, n: int, eval_doc: Row | None = None, *_: Any, **__: Any) -> Sequence[Row]:
        drawn = super().sample(n, eval_doc if n < len(self.df) else None)
        if any(map(self.is_asked, drawn)):
            return self.rnd.sample([row for row in self.df if not self.is_asked(row)], n)
        return drawn


class Task(NpsqTask):
    def __init__(self, name: str, data_dir: str | None) -> None:
        self.recipe = load_yaml(TASK_FILES / f"{name}.yaml")
        self.recipe |= {"task": name, "num_fewshot": BENCHMARKS[name].shots}
        self.recipe["metadata"]["version"] = BENCHMARKS[name].version
        if splitter := self.recipe["metadata"].get("sentence_splitter"):
            self.recipe["metadata"]["sentence_splitter"] = splitter()
        self._folder = None if data_dir is None else Folder(data_dir) / name
        super().__init__(config=self.recipe)
        self.dataset = self._splits
        self.sampler = _Examples(self._examples, rnd=DEFAULT_OTHER_SEED)

    def download(self, *_: Any, **__: Any) -> None:
        config = self.config
        self.prompt = None  # lm-eval sets it later, and `_read` builds prompts.
        asked = config.test_split or config.validation_split
        self._splits = {asked: (rows := self._read(asked))}
        # lm-eval's constructor tries one row of a Dataset. Later it takes lists, which keep rows as they are.
        self.dataset = {asked: Dataset.from_list(rows[:1], on_mixed_types="use_json")}
        self._examples: list[Row] = []
        if config.num_fewshot:
            split = config.fewshot_split or config.training_split
            self._examples = self._splits.get(split) or self._read(split)
            copies = Counter(map(self._question, self._examples))
            others = len(self._examples) - max(copies[self._question(row)] for row in rows)
            config.num_fewshot = self.recipe["num_fewshot"] = min(config.num_fewshot, others)

    def build_all_requests(self, **options: Any) -> None:
        with redirect_stderr(io.StringIO()):  # lm-eval has no switch for its progress bar.
            super().build_all_requests(**options)

    def fewshot_docs(self) -> list[Row]:
        return self._examples

    def fewshot_context(self, doc: Row, num_fewshot: int, **options: Any) -> Any:
        question = self._question(doc)
        self.sampler.is_asked = lambda row: self._question(row) == question
        return super().fewshot_context(doc=doc, num_fewshot=num_fewshot, **options)

    def _question(self, row: Row) -> str:
        return repr([row[field] for field in self.config.metadata["schema"].model_fields])


def load_tasks(names: Sequence[str], data_dir: str | None) -> tuple[dict[str, Task], dict[str, str]]:
    """Those that have data, and why each of the others has none."""
    tasks, missing = {}, {}
    for name in names:
        try:
            tasks[name] = Task(name, data_dir)
        except NoData as reason:
            missing[name] = str(reason)
    return tasks, missing
