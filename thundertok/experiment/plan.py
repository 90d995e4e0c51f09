"""From a config to its steps, and where each puts its product in the output folder."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

from thundertok.baselines.locating import is_hub_name
from thundertok.corpus import ReadOptions, Sample
from thundertok.corpus.finding.files import find_files, without
from thundertok.corpus.finding.marks import with_marks
from thundertok.corpus.finding.path_lists import is_list
from thundertok.errors import ThunderTokError
from thundertok.evaluation.suites import BENCHMARKS, BITS_PER_BYTE, version_of
from thundertok.experiment import actions
from thundertok.experiment.config import ORIGINAL, Baseline, Existing, ExperimentConfig
from thundertok.experiment.steps import Step, stored_settings
from thundertok.lm.data.streams import MANIFEST
from thundertok.lm.models import MODEL_CONFIG
from thundertok.storage import Folder, redact, upgrades
from thundertok.storage.file import File
from thundertok.tokenizer.files import TOKENIZER
from thundertok.training.config import record_of

REPORT, SUMMARY, COMPARISON = "report.html", "summary.json", "comparison.json"


@dataclass
class ModelRun:
    """One model: a row of the report, and a seed."""

    name: str
    tokenizer: str
    seed: int
    training: Step | None  # None for the original model of an adaptation.
    measurements: list[Step] = field(default_factory=list)


class Plan:
    """`steps` is in an order that respects their needs. Every first seed comes before any second."""

    def __init__(self, config: ExperimentConfig, folder: Folder, options: ReadOptions) -> None:
        self.config, self.folder, self.options = config, folder, options
        self.marks: dict[str, str] = {}  # For `upgrades.step`.
        valid = find_files(config.valid, whole_files=options.whole_files)
        named = find_files(config.corpus, whole_files=options.whole_files)
        corpus = without(named, valid)
        if config.corpus and not corpus:
            raise ThunderTokError("--valid names every file of the corpus. Leave some to train on.")
        self.valid = _places(valid, config.valid)
        self._corpus = _places(corpus, config.corpus) if corpus == named else _urls(corpus)
        reading = options.deciding()
        self._of_corpus = {"corpus": self._mark(corpus), **reading}
        self._of_valid = {"valid": self._mark(valid), **reading}
        self.conversations = find_files(config.finetune_data)
        self._of_conversations = self._mark(self.conversations)
        self._base_model = config.base_model and _anywhere(config.base_model)
        self._begun_with = _begun_with(config, folder)

        self.tokenizers = {name: self._tokenizer(name) for name in config.tokenizers}
        streams = {name: self._stream(name, step) for name, step in self.tokenizers.items()}
        self.runs = [
            ModelRun(name, tokenizer, seed, self._training(name, seed, streams[tokenizer]))
            for seed in config.seeds
            for name, tokenizer in config.rows().items()
        ]
        if config.base_model:
            self.runs.append(ModelRun(ORIGINAL, ORIGINAL, config.seeds[0], None))
        self.steps = [*self.tokenizers.values(), *streams.values()]
        for run in self.runs:
            tuned = self._finetuning(run)
            run.measurements += self._measurements(run, tuned or run.training)
            self.steps += filter(None, [run.training, tuned, *run.measurements])
        self.timings = {seed: self._timing(seed) for seed in config.seeds if config.sentences}
        self.steps += self.timings.values()

    def location(self, step: Step | None) -> str:
        """The folder that a step makes; for none, the original model."""
        return (self.folder / step.name).url if step else self._base_model or ""

    def _mark(self, files: Sequence[File]) -> str:
        contents = json.dumps([(file.name, file.size, file.version) for file in with_marks(files)])
        mark = f"{len(files)} file(s), content {hashlib.sha256(contents.encode()).hexdigest()[:16]}"
        self.marks[mark] = upgrades.corpus_mark(files)
        return mark

    def _tokenizer(self, name: str) -> Step:
        config, recipe, name = self.config, self.config.recipe(name), f"tokenizers/{name}"
        step, output = partial(Step, name, f"{name}/{TOKENIZER}"), (self.folder / name).url
        if isinstance(recipe, Existing):
            location = _anywhere(recipe.location)
            return step(partial(actions.copy_tokenizer, location, output), {"load": redact(location)})
        if isinstance(recipe, Baseline):
            sample, size = Sample(config.sample_documents, config.sample_bytes), config.vocab_size
            return step(
                partial(actions.train_peer, recipe, self._corpus, output, size, self.options, sample),
                {"baseline": recipe.kind, "vocab_size": size, "sample": asdict(sample)}
                | recipe.choices
                | self._of_corpus,
            )
        if recipe.balance is True and not recipe.balance_by:
            raise ThunderTokError(
                f"{name}: an experiment reads its corpus as one list of files, so it has no CORPUS arguments "
                "to balance. Set balance_by to a column, or train the tokenizer first and name it with load."
            )
        return step(
            partial(actions.train_tokenizer, self._corpus, recipe, output, self.options),
            record_of(recipe) | self._of_corpus,
            claim="cores",
        )

    def _stream(self, name: str, tokenizer: Step) -> Step:
        name = f"tokens/{name}"
        arguments = self.location(tokenizer), self._corpus, self.valid, (self.folder / name).url, self.options
        action = partial(actions.make_stream, *arguments)
        return Step(
            name, f"{name}/{MANIFEST}", action, self._of_corpus | self._of_valid, (tokenizer,), "cores"
        )

    def _training(self, row: str, seed: int, stream: Step) -> Step:
        name, config = f"models/{row}/seed-{seed}", self.config.training(seed, row)
        config = config.with_defaults(self._begun_with)
        arguments = self._base_model, self.location(stream), config, (self.folder / name).url
        settings = config.recipe() | {"base_model": self._base_model and redact(self._base_model)}
        action = partial(actions.train_model, *arguments)
        return Step(name, f"{name}/{MODEL_CONFIG}", action, settings, (stream,), "run")

    def _finetuning(self, run: ModelRun) -> Step | None:
        if not (run.training and (config := self.config.tuning(run.seed))):
            return None
        name, data = f"finetuned/{run.name}/seed-{run.seed}", self.conversations
        arguments = self.location(run.training), _urls(data), config, (self.folder / name).url
        action = partial(actions.tune_model, *arguments, fields=(fields := self.config.fields()))
        mark = {"data": self._of_conversations, "fields": fields}
        return Step(name, f"{name}/{MODEL_CONFIG}", action, config.recipe() | mark, (run.training,), "run")

    def _measurements(self, run: ModelRun, tuned: Step | None) -> Iterator[Step]:
        """As in the paper, the fine-tuned model answers the generation benchmarks alone."""
        config, measure = self.config, partial(self._measure, run)
        yield measure("text", run.training, [BITS_PER_BYTE], window_bytes=config.window_bytes(), by=config.by)
        asking = {"limit": config.limit}
        if size := config.prompt_bytes or config.training(0).window_bytes:
            asking["prompt_bytes"] = size
        if choice := [task for task in config.benchmarks() if not BENCHMARKS[task].generates]:
            yield measure("choice", run.training, choice, **asking)
        if tasks := [task for task in config.benchmarks() if BENCHMARKS[task].generates]:
            yield measure("generation", tuned, tasks, max_tokens=config.max_tokens, **asking)

    def _measure(self, run: ModelRun, label: str, of: Step | None, tasks: list[str], **settings: Any) -> Step:
        name = f"results/{run.name}/seed-{run.seed}/{label}"
        keywords = settings | {"device": self.config.training(run.seed).device}
        if label == "text":
            keywords |= {"text": self.valid, "options": self.options}
            settings |= self._of_valid
        elif self.config.data_dir:
            keywords["data_dir"] = Folder(self.config.data_dir).url
            settings["data_dir"] = redact(keywords["data_dir"])
        file, model = f"{name}.json", self.location(of)
        action = partial(actions.measure_model, model, tasks, self.folder, file, **keywords)
        settings |= {"tasks": tasks} | ({} if of else {"model": redact(model)})
        # Scores of two versions do not compare, so those of an older one are measured again.
        settings["versions"] = {task: version_of(task) for task in tasks}
        return Step(name, file, action, settings, (of,) if of else (), "device", is_measurement=True)

    def _timing(self, seed: int) -> Step:
        name, file = f"timings/seed-{seed}", f"timings/seed-{seed}.json"
        runs = [run for run in self.runs if run.seed == seed]
        models = {run.name: self.location(run.training) for run in runs}
        device = self.config.training(seed).device
        keywords: dict[str, Any] = {"sentences": self.config.sentences, "device": device}
        action = partial(actions.time_models, models, self.folder, file, self.valid, self.options, **keywords)
        settings = {"tasks": ["inference_time"], **keywords, **self._of_valid}
        needs = tuple(run.training for run in runs if run.training)
        return Step(name, file, action, settings, needs, "alone", is_measurement=True, needs_all=False)


def _begun_with(config: ExperimentConfig, folder: Folder) -> dict[str, Any]:
    """The defaults of the models that were begun here. Further ones get them too, so that all compare."""
    defaults: dict[str, Any] = {}
    for row in config.rows():
        if settings := next(stored_settings(folder, f"models/{row}"), None):
            then = upgrades.model_begun_with(settings)
            defaults |= {key: then[key] for key in then.keys() - config.training(0, row).model_fields_set}
    return defaults


def _urls(files: Sequence[File]) -> list[str]:
    return [file.url for file in files]


def _places(files: Sequence[File], locations: Sequence[str]) -> list[str]:
    """A source tree is named as a whole, because its files are read otherwise than each by itself."""
    is_tree = any(file.in_source_tree for file in files) and not any(map(is_list, locations))
    return [Folder(location).url for location in locations] if is_tree else _urls(files)


def _anywhere(location: str) -> str:
    """A worker's current folder is not the user's."""
    return location if is_hub_name(location) else Folder(location).url
