"""The training loop against a plain PyTorch loop, and `tokenize` against bare `encode_batch`.

Each pair takes turns in one process, on the same cores, and the best round of each side counts. The cost of
composed embeddings and word credit is the median of more turns.
It also trains llama-tiny, which has to beat the unigram models of its stream, and adapts distilgpt2.
"""

import math
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from common import Bench, spread

from thundertok import Tokenizer, TrainConfig, train
from thundertok.corpus import open_corpus
from thundertok.lm.commands.adaptation import adapt
from thundertok.lm.commands.pretraining import pretrain
from thundertok.lm.commands.tokenizing import tokenize
from thundertok.lm.config import AdaptConfig, PretrainConfig
from thundertok.lm.data.batches import pad, rows_of_step, shuffled
from thundertok.lm.data.streams import TokenStream, Windows
from thundertok.lm.models import NewLlama
from thundertok.storage import Folder
from thundertok.storage.records import RUN, read_record
from thundertok.tokenizer.files import read_folder
from thundertok.tokenizer.viterbi import SCORE_SCALE
from thundertok.utils.resources import usable_cores

ROUNDS, TURNS = 3, 9  # A small difference takes more turns to show.
TIMED_STEPS = 12
PLAIN = {"composed_embeddings": False, "word_credit": False}


def compare_tokenizing(
    folder: str, files: list[Path], valid: Path, scratch: Path, threads: int
) -> TokenStream:
    """`tokenize` is timed whole: loading, reading, encoding and writing. Its peer has the texts in memory."""
    tokenizer = Tokenizer.load(folder)
    with open_corpus([*files, valid]) as corpus:
        texts = [text for batch in corpus.texts() for text in batch.to_pylist()]
    megabytes = sum(len(text.encode()) for text in texts) / 1e6
    tokenizer.encode_batch(texts[:100])
    ours, peer = [], []
    for round_ in range(ROUNDS):
        started = time.perf_counter()
        encoded = tokenizer.encode_batch(texts, threads=threads)
        peer.append(megabytes / (time.perf_counter() - started))
        del encoded
        started = time.perf_counter()
        stream = tokenize(folder, files, str(scratch / f"tokens-{round_}"), valid=valid, workers=threads)
        ours.append(megabytes / (time.perf_counter() - started))
    report("tokenize", ours, "encode_batch", peer, "MB/s", 0.7)
    return stream


def plain_loop(stream: TokenStream, config: PretrainConfig, warm_up: int, device: str = "cpu") -> float:
    """Tokens a second with the same model, micro-batches, clipping and fused AdamW. A GPU uses bfloat16."""
    model = NewLlama(config, stream.manifest["vocab_size"], stream.manifest["eos_id"]).build().to(device)
    optimizer = torch.optim.AdamW(model.parameters(), config.learning_rate, fused=True)
    cross_entropy = torch.nn.functional.cross_entropy
    if config.compile:
        cross_entropy = torch.compile(cross_entropy)
        for layer in model.model.layers:
            layer.compile()
    rows = Windows(stream, "train", config.sequence_length)
    steps = config.total_steps(len(rows))
    order = (rows_of_step(step, len(rows), config.batch_size, config.seed, 0, 1) for step in range(steps))
    for step, batch in enumerate([pad([rows[index] for index in indices]) for indices in order]):
        if step == warm_up:
            started = time.perf_counter()
        parts = [torch.from_numpy(array).to(device).split(config.micro_batch_size) for array in batch[:2]]
        for inputs, targets in zip(*parts, strict=True):
            with torch.autocast(device, torch.bfloat16, enabled=device != "cpu"):
                logits = model(inputs, use_cache=False).logits
                loss = cross_entropy(logits.flatten(0, 1), targets.flatten())
            (loss / len(parts[0])).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), config.gradient_clip)
        optimizer.param_groups[0]["lr"] = config.learning_rate_at(step + 1, steps)
        optimizer.step()
        optimizer.zero_grad()
        loss.item()  # Reading a value waits for a GPU.
    return (steps - warm_up) * config.batch_size * config.sequence_length / (time.perf_counter() - started)


def compare_loops(stream: TokenStream, scratch: Path, steps: int) -> None:
    """Both sides take `steps` steps to warm up, and are timed on as many more."""
    usual = {"steps": 2 * steps, "log_every": steps, "validation_sequences": 1, "device": "cpu"}

    def pace(name: str, **changes: bool) -> float:
        config = PretrainConfig.load(name, **usual | changes)
        outcome = pretrain(stream.folder.url, config, tempfile.mkdtemp(dir=scratch))
        return outcome.metrics[-1]["tokens_per_second"]

    ours, peer = [], []
    for _ in range(ROUNDS):
        ours.append(pace("llama-tiny"))
        peer.append(plain_loop(stream, PretrainConfig.load("llama-tiny", **usual), steps))
    report("loop", ours, "plain PyTorch", peer, "tokens/s", 0.9)
    for name in ("llama-tiny", "llama-small"):
        costs = [pace(name, **PLAIN) / pace(name) - 1 for _ in range(TURNS)]
        print(f"{name}: composed embeddings and word credit add {spread(costs, '+.1%')} to a step, goal 10%")


def print_unigram_bits(stream: TokenStream, folder: str) -> None:
    """On the validation rows that llama-tiny is scored on."""
    config, copy = PretrainConfig.load("llama-tiny"), stream.tokenizer()
    rows = Windows(stream, "valid", config.sequence_length)
    chosen = (shuffled(at, len(rows), 0) for at in range(min(len(rows), config.validation_sequences)))
    targets = np.concatenate([rows[index][1] for index in chosen])
    targets = targets[targets != copy.eos_id]  # The tokenizer's model has no such token, so it is free.
    scores = read_folder(folder).vocabulary.scores / SCORE_SCALE
    counts = np.ones(copy.tokenizer.vocab_size)
    for shard in stream.manifest["train"]:
        ids = np.frombuffer(stream.folder.read(shard["name"]), stream.manifest["dtype"])
        counts += np.bincount(ids, minlength=len(counts))
    own, counted = (
        -log_p[targets].sum() / math.log(2) / copy.byte_lengths()[targets].sum()
        for log_p in (scores - np.logaddexp.reduce(scores), np.log(counts / counts.sum()))
    )
    print(
        f"unigram    {own:.4f} bits per byte by the tokenizer's scores, {counted:.4f} by the stream's counts"
    )


def report(name: str, ours: list[float], peer_name: str, peer: list[float], unit: str, goal: float) -> None:
    def best(values: list[float]) -> str:
        return f"{max(values):,.1f} {unit} (slowest {min(values):,.1f})"

    ratio = max(ours) / max(peer)
    print(f"{name:<10} {best(ours)}; {peer_name} {best(peer)}; ratio {ratio:.2f}, goal {goal}", flush=True)


def speed(bench: Bench, folder: str, scratch: Path) -> None:
    files, valid = bench.training_files("en")[:4], bench.validation_file("en")
    compare_loops(compare_tokenizing(folder, files, valid, scratch, usable_cores()), scratch, TIMED_STEPS)


def learning(bench: Bench, folder: str, scratch: Path) -> None:
    stream = english_stream(bench, folder, scratch / "tokens")
    started = time.perf_counter()
    outcome = pretrain(stream.folder.url, PretrainConfig.load("llama-tiny"), str(scratch / "llama"))
    first, last = (outcome.metrics[at]["valid_bits_per_byte"] for at in (0, -1))
    print(f"llama-tiny {first:.2f} to {last:.2f} bits per byte in {time.perf_counter() - started:.0f} s")
    print_unigram_bits(stream, folder)


def adaptation(bench: Bench, _: str, scratch: Path) -> None:
    stream = english_stream(bench, str(bench.tokenizer("en", "paper")), scratch / "large")
    for vectors, budget in (("average", {}), ("random", {"steps": 1})):
        config, output = AdaptConfig.load("adapt-tiny", vectors=vectors, **budget), scratch / vectors
        metrics = adapt("distilbert/distilgpt2", stream.folder.url, config, str(output)).metrics
        overlap = read_record(Folder(output), RUN)["shared tokens"] / stream.manifest["vocab_size"]
        first, last = (metrics[at]["valid_loss"] for at in (0, -1))
        print(f"adapt      {vectors}: loss {first:.2f} to {last:.2f}, overlap {overlap:.0%}", flush=True)


def english_stream(bench: Bench, tokenizer: str, output: Path) -> TokenStream:
    return tokenize(tokenizer, bench.training_files("en"), str(output), valid=bench.validation_file("en"))


if __name__ == "__main__":
    parts = {"speed": speed, "learning": learning, "adaptation": adaptation}
    bench = Bench(__doc__, tuple(parts))
    torch.set_num_threads(usable_cores())
    with tempfile.TemporaryDirectory() as scratch:
        config = TrainConfig.load("paper", vocab_size=4000, seeds=100_000, sample_bytes=5_000_000)
        train(bench.training_files("en")[0], config, output=f"{scratch}/tokenizer")
        for part in bench.parts:
            parts[part](bench, f"{scratch}/tokenizer", Path(scratch))
