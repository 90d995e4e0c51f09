"""A task file as an lm-eval task, with checked rows, NPSQ, and examples that never give the answer away.

Beyond lm-eval's keys, a file's `metadata` holds:

    fields              the shape of a row, as far as the task uses it
    check               a function that raises for a row that cannot be judged
    cue                 what stands in for the question in NPSQ's question-free context
    chat                whether the prompt goes through the model's chat template
    sentence_splitter   a function that names the one in use, for the record
"""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from lm_eval.api.instance import Instance
from lm_eval.api.samplers import ContextSampler
from lm_eval.api.task import ConfigurableTask
from lm_eval.defaults import DEFAULT_OTHER_SEED
from lm_eval.tasks._yaml_loader import load_yaml

from thundertok.corpus.fields import BadRecord
from thundertok.errors import ThunderTokError
from thundertok.evaluation import npsq
from thundertok.evaluation.rows import NoData, Row, check_shape, read_folder, read_hub
from thundertok.evaluation.suites import BENCHMARKS
from thundertok.storage import Folder

TASK_FILES = Path(__file__).with_name("tasks")


class _Rows(list[Row]):
    """As much of a `datasets.Dataset` as lm-eval uses. Arrow would force one type on each field."""

    @property
    def features(self) -> Row:
        return self[0]

    def map(self, function: Callable[[Row], Row]) -> "_Rows":
        return _Rows(row | function(row) for row in self)


class _Examples(ContextSampler):
    """Draws what lm-eval draws. It looks for the row asked in few cases, and not under another id."""

    is_asked: Callable[[Row], bool]

    def sample(self, n: int, eval_doc: Row | None = None, *_: Any, **__: Any) -> Sequence[Row]:
        drawn = super().sample(n, eval_doc if n < len(self.df) else None)
        if any(map(self.is_asked, drawn)):
            return self.rnd.sample([row for row in self.df if not self.is_asked(row)], n)
        return drawn


class Task(ConfigurableTask):
    def __init__(self, name: str, data_dir: str | None) -> None:
        self.recipe = load_yaml(TASK_FILES / f"{name}.yaml")
        self.recipe |= {"task": name, "num_fewshot": BENCHMARKS[name].shots}
        if splitter := self.recipe["metadata"].get("sentence_splitter"):
            self.recipe["metadata"]["sentence_splitter"] = splitter()
        self._folder = None if data_dir is None else Folder(data_dir) / name
        super().__init__(config=self.recipe | {"process_docs": None})  # `_read` does that, row by row.
        self.sampler = _Examples(self._examples, rnd=DEFAULT_OTHER_SEED)

    def download(self, *_: Any, **__: Any) -> None:
        config = self.config
        self.prompt = None  # lm-eval sets it later, and `_read` builds prompts.
        asked = config.test_split or config.validation_split
        self.dataset = {asked: self._read(asked)}
        self._examples = _Rows()
        if config.num_fewshot:
            split = config.fewshot_split or config.training_split
            self._examples = self.dataset.get(split) or self._read(split)
            copies = Counter(map(self._question, self._examples))
            others = len(self._examples) - max(copies[self._question(row)] for row in self.dataset[asked])
            config.num_fewshot = self.recipe["num_fewshot"] = min(config.num_fewshot, others)

    def fewshot_docs(self) -> _Rows:
        return self._examples

    def fewshot_context(self, doc: Row, num_fewshot: int, **options: Any) -> Any:
        question = self._question(doc)
        self.sampler.is_asked = lambda row: self._question(row) == question
        return super().fewshot_context(doc=doc, num_fewshot=num_fewshot, **options)

    def construct_requests(self, doc: Row, ctx: Any, **options: Any) -> Any:
        requests = super().construct_requests(doc, ctx, **options)
        if npsq.METRIC not in self._metric_fn_list:
            return requests
        unasked = ctx.removesuffix(self.doc_to_text(doc)) + self.config.metadata["cue"]
        return requests + [
            Instance(
                "loglikelihood", doc, (unasked, asked.args[1]), len(requests) + asked.idx, asked.metadata
            )
            for asked in requests
        ]

    def process_results(self, doc: Row, results: list[Any]) -> dict[str, Any]:
        if npsq.METRIC not in self._metric_fn_list:
            return super().process_results(doc, results)
        count, log_p = len(results) // 2, [result[0] for result in results]
        shifted = npsq.acc_npsq(self._gold(doc), log_p[:count], log_p[count:])
        return super().process_results(doc, results[:count]) | {npsq.METRIC: shifted}

    def _question(self, row: Row) -> str:
        return repr([row[field] for field in self.config.metadata["fields"]])

    def _gold(self, row: Row) -> int:
        """The number of the right choice. Where the choices are contexts, lm-eval has it as the text."""
        text, choices = self.doc_to_text(row), self.doc_to_choice(row)
        gold = text if isinstance(text, int) else self.doc_to_target(row)
        gold = choices.index(gold) if isinstance(gold, str) else gold
        if len(choices) < 2 or gold not in range(len(choices)):
            raise BadRecord(f"the answer is number {gold} of {len(choices)} choice(s). Mend it")
        if not all(isinstance(choice, str) for choice in choices):
            raise BadRecord("a choice is no text. Mend it")
        return gold

    def _read(self, split: str) -> _Rows:
        """lm-eval would score a row with an impossible answer as wrong, and print a null as "None"."""
        if self._folder is None:
            source = read_hub(self.config.dataset_path, self.config.dataset_name, split)
        else:
            source = read_folder(self._folder, split)
        rows, metadata = _Rows(), self.config.metadata
        for place, row in source:
            try:
                check_shape(row, metadata["fields"])
                if process := self.recipe.get("process_docs"):
                    [row] = process(_Rows([row]))
                self.features = list(row)
                if self.config.doc_to_choice:
                    self._gold(row)
                    if not rows and not all(self.doc_to_choice(row)):  # lm-eval cannot start from such a row.
                        raise BadRecord("a choice is empty. Mend it")
                if check := metadata.get("check"):
                    check(row)
            except (BadRecord, ThunderTokError) as problem:
                raise ThunderTokError(f"{place}: {str(problem).rstrip('.')}.") from None
            except (LookupError, ValueError, TypeError, SyntaxError) as error:
                raise ThunderTokError(
                    f"{place}: its question or answer cannot be made out ({type(error).__name__}: "
                    f"{str(error)[:100]}). Mend it."
                ) from None
            rows.append(row)
        return rows


def load_tasks(names: Sequence[str], data_dir: str | None) -> tuple[dict[str, Task], dict[str, str]]:
    """Those that have data, and why each of the others has none."""
    tasks, missing = {}, {}
    for name in names:
        try:
            tasks[name] = Task(name, data_dir)
        except NoData as reason:
            missing[name] = str(reason)
    return tasks, missing
