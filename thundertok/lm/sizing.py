"""What a model costs: its parameters, its arithmetic and its memory."""

import time
from dataclasses import dataclass
from typing import Any

import torch

from thundertok.lm.config import LoopConfig
from thundertok.utils.sizes import format_size


@dataclass(frozen=True)
class Sizes:
    parameters: int
    trained: int
    flops_a_token: int
    memory: dict[str, int]  # Of each GPU, by use.

    def describe(self, workers: int) -> str:
        parts = ", ".join(f"{use} {format_size(size)}" for use, size in self.memory.items())
        return f"about {format_size(sum(self.memory.values()))} on each of {workers} ({parts})"


def micro_batch_size(config: LoopConfig, workers: int) -> int:
    """The largest that the config allows and that divides a worker's part of the batch."""
    share = config.batch_size // workers
    return next(size for size in range(min(config.micro_batch_size, share), 0, -1) if share % size == 0)


def measure(model: Any, config: LoopConfig, workers: int, bf16: bool) -> Sizes:
    """`model` may be on the meta device. The memory leaves out CUDA's context and its allocator's slack."""
    parameters = sum(weight.numel() for weight in model.parameters())
    trained = sum(weight.numel() for weight in model.parameters() if weight.requires_grad)
    hidden, layers = model.config.hidden_size, model.config.num_hidden_layers
    inner = getattr(model.config, "intermediate_size", None) or 4 * hidden
    table, head = model.get_input_embeddings().weight, model.get_output_embeddings().weight

    # A multiplication costs 2 a weight forward, 2 backward, and 2 more for the weight's own gradient.
    looked_up = 0 if table is head else table.numel()
    flops = 4 * (parameters - looked_up) + 2 * (trained - looked_up)
    flops += 12 * layers * hidden * config.sequence_length

    width = 2 if bf16 else 4
    tokens = micro_batch_size(config, workers) * config.sequence_length
    layer = tokens * ((8 * hidden + 4 * inner) * width + 8 * hidden)  # The two norms keep float32.
    kept = layers * tokens * hidden * width + layer if config.activation_checkpointing else layers * layer
    memory = {
        "weights": parameters * width // (workers if config.zero_stage == 3 else 1),
        "gradients": trained * 4 // (workers if config.zero_stage >= 2 else 1),
        "optimizer": trained * 16 // workers,  # Master weights, their gradients and two moments.
        "activations": kept,
        "loss": min(config.loss_chunk, tokens) * len(head) * (4 + 2 * width) + head.numel() * (4 + width),
    }
    return Sizes(parameters, trained, flops, memory)


def peak_flops(device: torch.device, dtype: torch.dtype) -> float:
    """What the device reaches on a large matrix product, against which utilisation is given."""
    side = 8192 if device.type == "cuda" else 512
    matrix = torch.linspace(-1, 1, side * side, device=device).to(dtype).view(side, side)
    seconds = []
    for _ in range(8):
        started = time.perf_counter()
        (matrix @ matrix)[0, 0].item()  # Reading the result waits for a GPU.
        seconds.append(time.perf_counter() - started)
    return 2 * side**3 / min(seconds)
