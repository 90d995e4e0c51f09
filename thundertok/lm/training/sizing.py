"""What a model costs: its parameters, its arithmetic and its memory."""

import time
from dataclasses import dataclass
from typing import Any

import torch

from thundertok.lm.config import LoopConfig
from thundertok.utils.sizes import format_size

USUAL_GPU_BYTES = 80 * 10**9  # For an estimate made away from the GPUs.
OUT_OF_MEMORY = (
    "a GPU ran out of memory. Lower micro_batch_size, raise zero_stage or set activation_checkpointing=true"
)
_CPU_BYTES = 2 * 10**9
_USABLE = 0.8  # The rest is for CUDA's context, the buffers of NCCL and the allocator's slack.


@dataclass(frozen=True)
class Sizes:
    parameters: int
    trained: int
    flops_a_token: int
    micro_batch_size: int
    memory: dict[str, int]  # Of each GPU, by use.

    def describe(self, workers: int) -> str:
        parts = ", ".join(f"{use} {format_size(size)}" for use, size in self.memory.items())
        return (
            f"about {format_size(sum(self.memory.values()))} on each of {workers} ({parts}), "
            f"in micro-batches of {self.micro_batch_size}"
        )


def uses_bf16(config: LoopConfig, on_gpu: bool) -> bool:
    return config.precision == "bf16" or (config.precision == "auto" and on_gpu)


def measure(
    model: Any,
    config: LoopConfig,
    workers: int,
    bf16: bool,
    device_bytes: float = USUAL_GPU_BYTES,
    tokens_a_row: float | None = None,
) -> Sizes:
    """`model` may be on the meta device. The micro-batch is the largest that divides a worker's part of the
    batch, and that the config allows or, with "auto", that `device_bytes` hold."""
    parameters = sum(weight.numel() for weight in model.parameters())
    trained = sum(weight.numel() for weight in model.parameters() if weight.requires_grad)
    table, head = model.get_input_embeddings(), model.get_output_embeddings()

    # A multiplication costs 2 a weight forward, 2 backward, and 2 more for the weight's own gradient.
    tables = {*table.parameters(), *head.parameters()} - {head.weight, head.bias}
    looked_up = sum(weight.numel() for weight in tables)
    flops = 4 * (parameters - looked_up) + 2 * (trained - looked_up)
    attention = 12 * model.config.num_hidden_layers * model.config.hidden_size
    flops += round(attention * (tokens_a_row or config.sequence_length))

    state = state_bytes(parameters, trained, config.zero_stage, workers, bf16)
    share = config.batch_size // workers
    for rows in (rows for rows in range(share, 0, -1) if share % rows == 0):
        memory = state | _step_bytes(model, config, rows * config.sequence_length, bf16)
        limit = config.micro_batch_size
        if sum(memory.values()) <= _USABLE * device_bytes if limit == "auto" else rows <= limit:
            break
    return Sizes(parameters, trained, flops, rows, memory)


def state_bytes(parameters: int, trained: int, stage: int, workers: int, bf16: bool) -> dict[str, int]:
    """What a worker holds whatever the batch."""
    # With bf16, ZeRO 1 adds whole bf16 gradients to whole float32 ones, which the optimizer shares.
    keeps_both = bf16 and stage == 1
    return {
        "weights": parameters * (2 if bf16 else 4) // (workers if stage == 3 else 1),
        "gradients": trained * (6 if keeps_both else 4) // (workers if stage >= 2 else 1),
        "optimizer": trained * (12 if keeps_both else 16) // workers,  # Master weights and two moments.
    }


def _step_bytes(model: Any, config: LoopConfig, tokens: int, bf16: bool) -> dict[str, int]:
    hidden, layers = model.config.hidden_size, model.config.num_hidden_layers
    inner = getattr(model.config, "intermediate_size", None) or 4 * hidden
    head, width = model.get_output_embeddings().weight, 2 if bf16 else 4
    layer = tokens * ((8 * hidden + 4 * inner) * width + 8 * hidden)  # The two norms keep float32.
    kept = layers * tokens * hidden * width + layer if config.activation_checkpointing else layers * layer
    logits = min(config.loss_chunk, tokens) * len(head) * (4 + 2 * width)
    return {"activations": kept, "loss": logits + head.numel() * (4 + width)}


def device_bytes(device: torch.device) -> int:
    """The least among the workers, who must agree on the micro-batch. A CPU is given a small one."""
    own = torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else _CPU_BYTES
    least = torch.tensor(own, device=device)
    torch.distributed.all_reduce(least, torch.distributed.ReduceOp.MIN)
    return int(least)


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
