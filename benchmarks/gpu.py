"""Training on one GPU, without Ray or a network: whether it works, how fast it is, and the models' quality.

Each part is meant to take under eight minutes. `quality` stops before that, and goes on when it is repeated.
The exit status is 1 if a check fails.
"""

import argparse
import gc
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import suppress
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import torch
from common import ROOT, THUNDERTOK, print_table, texts_of
from language_models import PLAIN, plain_loop

from thundertok import TrainConfig, demo, train
from thundertok.baselines import train_baseline
from thundertok.evaluation.driver import evaluate
from thundertok.experiment.summary import Figure, figure_of
from thundertok.lm.commands.extension import extend
from thundertok.lm.commands.finetuning import finetune
from thundertok.lm.commands.generation import Sampling, TextGenerator
from thundertok.lm.commands.pretraining import pretrain
from thundertok.lm.commands.tokenizing import tokenize
from thundertok.lm.config import ExtendConfig, FinetuneConfig, PretrainConfig
from thundertok.lm.data.streams import TokenStream
from thundertok.lm.training.checkpoints import CheckpointFolder
from thundertok.lm.training.journal import read_metrics
from thundertok.storage import Folder

LATEST_START = 150  # Seconds into the part `quality`. Its longest runs take over five minutes.
ROUNDING = 0.02  # The most by which a loss in bfloat16 may differ from that in float32.
EQUAL_TOKENS = "default-equal-tokens"
ROWS = {"bpe": "bpe", "default": "general", EQUAL_TOKENS: "general", "paper": "paper"}  # Their tokenizers.
TIMED = {
    "`pretrain`": {},
    "`pretrain`, plain": PLAIN,
    "`pretrain`, compiled": {"compile": True},
}


class Model(NamedTuple):
    ids: int
    config: str
    settings: dict[str, Any]

    def load(self, **changes: Any) -> PretrainConfig:
        return PretrainConfig.load(self.config, **self.settings | changes)


class Scale(NamedTuple):
    device: str
    checked: Model
    timed: Model
    compared: dict[str, dict[str, Model]]  # By size and row.
    seeds: int
    at_once: int


# The learning rates are the best of those that we tried, for BPE and for the default.
_ONE_MILLION = {"steps": 800, "muon_learning_rate": 0.03, "head_learning_rate": 0.012, "loss_chunk": 4096}
_THREE_MILLION = _ONE_MILLION | {"hidden_size": 128, "intermediate_size": 384, "steps": 1250}
_THREE_MILLION |= {"embedding_learning_rate": 0.075}
_THIRTY_MILLION = _THREE_MILLION | {"hidden_size": 320, "intermediate_size": 864, "layers": 8, "heads": 5}
_THIRTY_MILLION |= {"window_bytes": 2000, "sequence_length": 2000, "batch_size": 32, "micro_batch_size": 32}
_THIRTY_MILLION |= {"steps": 1563, "head_learning_rate": 0.003, "compile": True}
_OF_BPE = {"muon_learning_rate": 0.02, "embedding_learning_rate": 0.15}  # At 30M. Below, both agreed.
_ALL_BUT_PAPER = ("bpe", "default", EQUAL_TOKENS)
GPU = Scale(
    "gpu",
    Model(4000, "llama-tiny", {"steps": 60}),
    Model(128_000, "llama-560m", {"steps": 4}),
    {
        "3M": dict.fromkeys(_ALL_BUT_PAPER, Model(8000, "llama-small", _THREE_MILLION)),
        "30M": dict.fromkeys(ROWS, Model(32_000, "llama-small", _THIRTY_MILLION))
        | {"bpe": Model(32_000, "llama-small", _THIRTY_MILLION | _OF_BPE)},
        "1M": dict.fromkeys(_ALL_BUT_PAPER, Model(8000, "llama-small", _ONE_MILLION)),
    },
    seeds=3,
    at_once=9,
)
_TINY = {"hidden_size": 16, "intermediate_size": 16, "layers": 1, "heads": 2, "sequence_length": 32}
_TINY |= {"batch_size": 4, "validation_sequences": 4}
CPU = Scale(
    "cpu",
    Model(500, "llama-tiny", _TINY | {"steps": 60}),
    Model(500, "llama-560m", _TINY | {"steps": 4, "micro_batch_size": 2}),
    {"tiny": dict.fromkeys(ROWS, Model(500, "llama-small", _TINY | {"steps": 4, "window_bytes": 32}))},
    seeds=1,
    at_once=1,
)


class Trial(NamedTuple):
    """`work` keeps tokenizers, streams and the runs of `quality`. All else is in `scratch`."""

    scale: Scale
    texts: list[str]
    held: list[str]
    work: Path
    scratch: Path

    def stream(self, name: str, ids: int) -> str:
        tokenizer, tokens = (self.work / f"{name}-{ids}" / each for each in ("tokenizer", "tokens"))
        if not (tokenizer / "tokenizer.json").exists():
            if name == "bpe":
                train_baseline(name, iter(self.texts), tokenizer, ids, digits="single")
            else:
                config = TrainConfig.load(name, vocab_size=ids, digits="single")
                train(iter(self.texts), config, output=tokenizer)
        if not (tokens / "tokens.json").exists():
            tokenize(str(tokenizer), iter(self.texts), str(tokens), valid=iter(self.held))
        return str(tokens)

    def saved(self, name: str, records: list[dict[str, Any]]) -> list[str]:
        (file := self.scratch / name).write_text("".join(f"{json.dumps(each)}\n" for each in records))
        return [str(file)]


class Check(NamedTuple):
    name: str
    found: str
    is_sound: bool


def within(name: str, found: list[float], expected: list[float], most: float = ROUNDING) -> Check:
    gaps = [abs(one / other - 1) for one, other in zip(found, expected, strict=True)]
    return Check(name, f"{max(gaps):.3%} apart, of {most:.1%} allowed", all(gap <= most for gap in gaps))


def logged(folder: Path, key: str) -> list[float]:
    return [record[key] for record in read_metrics(Folder(str(folder))) if key in record]


def bits_of(model: Path, texts: list[str], device: str) -> float:
    results = evaluate(str(model), ["bits_per_byte"], text=iter(texts), device=device)["results"]
    return results["bits_per_byte"]["bits_per_byte,none"]


def training(trial: Trial) -> Iterator[Check]:
    model, scratch, log = trial.scale.checked, trial.scratch, trial.scratch / "log"
    tokens = trial.stream("general", model.ids)
    usual = {"device": trial.scale.device, "precision": "bf16", "log_every": 1, "checkpoint_every": 10}

    def start(name: str, **changes: Any) -> subprocess.Popen[bytes]:
        """In a process of its own, as DeepSpeed keeps to the first kind of device that it meets."""
        flags = [f"--set={key}={value}" for key, value in (model.settings | usual | changes).items()]
        command = ["pretrain", tokens, "--config", model.config, "--output", scratch / name, "--workers", "1"]
        with log.open("w") as file:
            return subprocess.Popen([*THUNDERTOK, *command, *flags], stdout=file, stderr=file)

    def losses(name: str, **changes: Any) -> list[float]:
        pretrain(tokens, model.load(**usual | changes), str(scratch / name), workers=1)
        return logged(scratch / name, "loss")

    if start("reference", device="cpu", precision="fp32").wait():
        sys.exit(f"the run on the CPU failed:\n{log.read_text()}")
    reference = logged(scratch / "reference", "loss")
    for stage in (1, 2, 3):
        yield within(f"ZeRO {stage} against the CPU", losses(f"zero-{stage}", zero_stage=stage), reference)
    yield within("Compiled against the CPU", losses("compiled", compile=True), reference)

    process, checkpoints = start("killed"), CheckpointFolder(Folder(str(scratch / "killed")))
    while process.poll() is None and not checkpoints.latest():
        time.sleep(0.005)
    process.kill()
    process.wait()
    step = latest.position["step"] if (latest := checkpoints.latest()) else 0
    yield Check("Killed midway", f"after step {step}", 0 < step < model.settings["steps"])
    yield within("Resumed against whole", losses("killed"), logged(scratch / "zero-1", "loss"), ROUNDING / 4)


def commands(trial: Trial) -> Iterator[Check]:
    device, texts = trial.scale.device, [text[:2000] for text in trial.texts[:1000]]
    model, tuned, extended = (trial.scratch / name for name in ("model", "tuned", "extended"))
    config = trial.scale.checked.load(device=device)
    pretrain(trial.stream("general", trial.scale.checked.ids), config, str(model), workers=1)
    means = {"device": device, "steps": 8, "sequence_length": config.sequence_length}

    found, expected = ([bits_of(model, trial.held[:8], each)] for each in (device, "cpu"))
    yield within("`evaluate` against the CPU", found, expected)

    generator = TextGenerator(str(model), on_gpu=device == "gpu")
    written = ["".join(generator.complete("It is", Sampling(12, 1.0, seed=seed))) for seed in (0, 0, 1)]
    yield Check("`generate` follows its seed", repr(written[0]), written[0] == written[1] != written[2])

    chats = [
        {"messages": [{"role": "user", "content": str(n)}, {"role": "assistant", "content": "It is so."}]}
        for n in range(200)
    ]
    tuning = FinetuneConfig.load("finetune-tiny", **means)
    finetune(str(model), trial.saved("chats.jsonl", chats), tuning, str(tuned), workers=1)
    before, *_, after = logged(tuned, "valid_loss")
    yield Check("`finetune` learns", f"loss {before:.2f} to {after:.2f}", after < before)

    workload = trial.saved("workload.jsonl", [{"text": text} for text in texts])
    record = extend(str(model), workload, ExtendConfig.load("extend-tiny", **means), str(extended), workers=1)
    reached = logged(extended, "valid_bits_per_byte")[-1:]
    yield within("`extend` saves what it trained", [record["bits_per_byte"]["workload"]["after"]], reached)


def speed(trial: Trial) -> Iterator[Check]:
    """The second half of the steps is timed. The plain loop gets the largest micro-batch that fits."""
    model, device = trial.scale.timed, "cuda" if trial.scale.device == "gpu" else "cpu"
    tokens, half = trial.stream("general", model.ids), model.settings["steps"] // 2
    usual = {"device": trial.scale.device, "log_every": half, "validation_sequences": 1}
    paces = {}
    for name, changes in TIMED.items():
        config = model.load(**usual | changes)
        first, *_, last = pretrain(tokens, config, str(trial.scratch / str(len(paces))), workers=1).metrics
        paces[name], peak = last["tokens_per_second"], last["tokens_per_second"] / last["utilisation"]
        before, after = first["valid_loss"], last["valid_loss"]
        found = f"loss {before:.2f} to {after:.2f}, at {paces[name]:,.0f} tokens a second"
        yield Check(f"{name} learns", found, after < before)
    for name, compiled in {"Plain PyTorch": False, "Plain PyTorch, compiled": True}.items():
        for size in (32, 16, 8, 4, 2, 1):
            torch.compiler.reset()
            gc.collect()
            torch.cuda.empty_cache()
            with suppress(torch.OutOfMemoryError):
                config = model.load(micro_batch_size=size, compile=compiled)
                paces[name] = plain_loop(TokenStream(tokens), config, half, device)
                break
    rows = [
        [name, f"{pace:,.0f}", f"{pace / peak:.0%}", f"{pace / paces['Plain PyTorch']:.2f}"]
        for name, pace in paces.items()
    ]
    print_table(model.config, ["", "Tokens a second", "Of a large matrix product's speed", "Ratio"], rows)


def measured(
    tokens: str, config: PretrainConfig, folder: Path, held: list[str], latest: float
) -> dict[str, float] | None:
    """None if the run is still to do, and it is later than `latest`."""
    if not (file := folder.with_suffix(".json")).exists():
        if time.time() > latest:
            return None
        torch.set_num_threads(1)
        last = pretrain(tokens, config, str(folder), workers=1).metrics[-1]
        figures = {key: last[key] for key in ("bytes", "flops")}
        figures["bits"] = bits_of(folder, held, config.device)
        Folder(str(file.parent)).write(file.name, json.dumps(figures).encode())
    return json.loads(file.read_bytes())


def quality(trial: Trial) -> None:
    """Steps of such small models leave a GPU idle for most of their time, so several runs share it."""
    scale, latest = trial.scale, time.time() + LATEST_START
    runs: dict[str, dict[str, dict[int, Future[Any]]]] = {size: {} for size in scale.compared}
    with ProcessPoolExecutor(scale.at_once, get_context("spawn")) as pool:
        for size, models in scale.compared.items():
            streams = {row: trial.stream(ROWS[row], model.ids) for row, model in models.items()}
            tokens = {row: TokenStream(stream).total("train", "tokens") for row, stream in streams.items()}
            for (row, model), seed in product(models.items(), range(scale.seeds)):
                longer = tokens["bpe"] / tokens[row] if row == EQUAL_TOKENS else 1
                config = model.load(
                    device=scale.device, seed=seed, steps=round(model.settings["steps"] * longer)
                )
                folder = trial.work / "quality" / size / row / f"seed-{seed}"
                run = pool.submit(measured, streams[row], config, folder, trial.held, latest)
                runs[size].setdefault(row, {})[seed] = run
    for size, rows in runs.items():
        print_quality(size, {row: {seed: run.result() for seed, run in rows[row].items()} for row in rows})


def print_quality(size: str, runs: dict[str, dict[int, Any]]) -> None:
    if not all(figures for seeds in runs.values() for figures in seeds.values()):
        print(f"Runs of {size} are left. Repeat this part to go on.")
        return

    def of(key: str, row: str) -> Figure:
        ours, theirs = ({seed: each[key] for seed, each in runs[name].items()} for name in (row, "bpe"))
        return figure_of(ours, theirs)

    rows, base = [], of("bits", "bpe").mean
    for row in runs:
        bits, work = of("bits", row), of("flops", row).mean / of("flops", "bpe").mean - 1
        change = (
            f"{bits.mean / base - 1:+.2%} ± {'?' if bits.margin is None else f'{bits.margin / base:.2%}'}"
        )
        rows.append([row, f"{of('bytes', row).mean / 1e6:.1f}", f"{work:+.1%}", f"{bits.mean:.4f}", change])
    print_table(f"Quality at {size}", ["", "MB", "Arithmetic", "Bits per byte", "Against BPE"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (training, commands, speed, quality)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu", action="store_true", help="run the same code at a tiny size, with no data")
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared/data", help="only en/ is read")
    parser.add_argument("--work", type=Path, default=ROOT / "output/benchmarks", help="keeps tokenizers")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    if arguments.cpu:
        scale, paragraphs = CPU, list(demo.paragraphs())
        texts, held = paragraphs[20:], paragraphs[:20]
    elif not torch.cuda.is_available():
        parser.error("torch finds no GPU. Pass --cpu to try the code without one.")
    elif not (files := sorted(arguments.data.glob("en/train-*.parquet"))):
        parser.error(f"{arguments.data} has no en/train-*.parquet. Pass --data.")
    else:
        scale, texts, held = GPU, texts_of(*files), texts_of(arguments.data / "en/valid.parquet")
    name = "CPU" if arguments.cpu else torch.cuda.get_device_name()
    print(
        f"{name}, torch {torch.__version__}, {sum(len(text.encode()) for text in texts) / 1e6:.1f} MB of text"
    )

    is_sound = True
    for part in arguments.only:
        with tempfile.TemporaryDirectory() as scratch:
            started, work = time.monotonic(), arguments.work.resolve() / scale.device
            for check in parts[part](Trial(scale, texts, held, work, Path(scratch))) or ():
                print(f"{'ok' if check.is_sound else 'FAILED':<7}{check.name}: {check.found}", flush=True)
                is_sound &= check.is_sound
        print(f"{part} took {time.monotonic() - started:.0f} s", flush=True)
    sys.exit(not is_sound)


if __name__ == "__main__":
    main()
