"""What the steps do. Each is a command's own function, in the form that `Step.action` has."""

from typing import Any

from thundertok.api import RunOptions, run_training
from thundertok.baselines.locating import is_hub_name
from thundertok.baselines.train import train_baseline
from thundertok.corpus import ReadOptions, Sample, open_corpus
from thundertok.distributed.threads import ThreadCluster
from thundertok.errors import ThunderTokError
from thundertok.experiment.config import Baseline
from thundertok.lm.commands.tokenizing import tokenize
from thundertok.lm.config import AdaptConfig, FinetuneConfig, PretrainConfig
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.storage import Folder
from thundertok.storage.records import dump, write_record
from thundertok.training.config import TrainConfig
from thundertok.utils.progress import Progress


def train_tokenizer(
    corpus: list[str],
    config: TrainConfig,
    output: str,
    options: ReadOptions,
    *,
    workers: int | None,
    ray: str | None,
    progress: Progress,
) -> None:
    run_training(corpus, config, output, RunOptions(workers, ray=ray), options, progress)


def train_peer(
    peer: Baseline, corpus: list[str], output: str, size: int, options: ReadOptions, sample: Sample, **_: Any
) -> None:
    train_baseline(peer.kind, corpus, output, size, options=options, sample=sample, **peer.choices)


def copy_tokenizer(location: str, output: str, **_: Any) -> None:
    Folder(output).publish(TokenizerCopy.load(location).files)


def make_stream(
    tokenizer: str, corpus: list[str], valid: list[str], output: str, options: ReadOptions, **run_options: Any
) -> None:
    tokenize(tokenizer, corpus, output, valid=valid, options=options, **run_options)


def train_model(
    base_model: str | None, tokens: str, config: PretrainConfig | AdaptConfig, output: str, **run_options: Any
) -> None:
    from thundertok.lm.commands.adaptation import adapt
    from thundertok.lm.commands.pretraining import pretrain

    if isinstance(config, PretrainConfig):
        pretrain(tokens, config, output, **run_options)
    else:
        assert base_model is not None
        adapt(base_model, tokens, config, output, **run_options)


def tune_model(model: str, data: list[str], config: FinetuneConfig, output: str, **run_options: Any) -> None:
    from thundertok.lm.commands.finetuning import finetune

    finetune(model, data, config, output, **run_options)


def measure_model(model: str, tasks: list[str], folder: Folder, name: str, **keywords: Any) -> None:
    """What could be measured is kept, even if a benchmark is missing and the step has to run again."""
    from thundertok.evaluation.driver import evaluate

    results = evaluate(model, tasks, **keywords)
    folder.write(name, dump(results))
    if missing := results["missing"]:
        raise ThunderTokError(f"missing {', '.join(missing)}: {next(iter(missing.values()))}")


def time_models(
    models: dict[str, str],
    folder: Folder,
    name: str,
    text: list[str],
    options: ReadOptions,
    sentences: int,
    device: str,
    **_: Any,
) -> None:
    """Those of `models` that were made, side by side. Timed apart, they would show how a machine drifts."""
    from thundertok.evaluation.model import EvaluatedModel
    from thundertok.evaluation.timing import pick_sentences, time_in_turns
    from thundertok.lm.models import MODEL_CONFIG

    on_gpu = ThreadCluster().place(device, 1, "--set model.device=cpu").on_gpu
    made = {key: at for key, at in models.items() if is_hub_name(at) or Folder(at).exists(MODEL_CONFIG)}
    with open_corpus(text, options) as corpus:
        chosen = pick_sentences(corpus, sentences)
    figures = time_in_turns([EvaluatedModel(model, on_gpu) for model in made.values()], chosen)
    write_record(folder, name, {"inference_time": dict(zip(made, figures, strict=True))})
