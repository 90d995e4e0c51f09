"""What a worker among 32 sends and holds. The other 31 are played by torch's fake process group."""

import gc
from contextlib import closing

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch.testing._internal.distributed.fake_pg import FakeStore
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from thundertok.lm.commands.pretraining import estimate
from thundertok.lm.config import AdaptConfig, PretrainConfig
from thundertok.lm.data.batches import pad
from thundertok.lm.models import NewLlama
from thundertok.lm.training.engine import Engine, deepspeed_config
from thundertok.lm.training.loss import CrossEntropy, add_product
from thundertok.lm.training.sizing import measure
from thundertok.utils.settings import shipped_configs

SMALL = {"hidden_size": 32, "intermediate_size": 32, "layers": 1, "heads": 2, "key_value_heads": 1}
ROW = pad([(np.arange(2), np.arange(2))])


class Operations(TorchDispatchMode):
    """Each with the tensors that it is given and those that it gives."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        result = operation(*arguments, **keywords or {})
        given, made = ([t for t in tree_leaves(each) if torch.is_tensor(t)] for each in (arguments, result))
        self.seen.append((str(operation), given, made))
        return result


@pytest.fixture
def one_of_32(monkeypatch):
    for name, value in {"RANK": "0", "LOCAL_RANK": "0", "WORLD_SIZE": "32"}.items():
        monkeypatch.setenv(name, value)
    # A further group would have a timeout of its own.
    monkeypatch.setattr(dist, "new_group", lambda *_, **__: pytest.fail("a group was made"))
    dist.init_process_group("fake", store=FakeStore(), rank=0, world_size=32)
    yield
    dist.destroy_process_group()


def engine_of(**changes):
    """`llama-2.5b` made small, with its nine rows a worker in micro-batches of one."""
    config = PretrainConfig.load("llama-2.5b", **SMALL, precision="bf16", micro_batch_size=1, **changes)
    return closing(Engine(NewLlama(config, 4000, 0).build(), CrossEntropy, config, torch.device("cpu"), None))


@pytest.mark.parametrize(("changes", "reductions"), [({}, 1), ({"zero_stage": 2}, 9)])
def test_the_shipped_config_reduces_its_gradients_once_a_step(one_of_32, changes, reductions):
    with engine_of(**changes) as engine, Operations() as operations:
        engine.step([ROW] * 9, 18, 1e-3)
    reduced = sum(
        max(tensor.nbytes for tensor in given)
        for name, given, _ in operations.seen
        if name.startswith("c10d.") and "reduce" in name
    )
    assert reduced / engine.cost.trained == pytest.approx(4 * reductions, rel=0.02)


def test_every_shipped_config_is_at_zero_1_and_the_other_stages_overlap_on_gpus():
    for kind in (PretrainConfig, AdaptConfig):
        assert {kind.load(name).zero_stage for name in shipped_configs(kind._SHIPPED)} == {1}
    for stage in (2, 3):
        config = PretrainConfig.load("llama-2.5b", zero_stage=stage)
        assert deepspeed_config(config, estimate(config, 1000, 32), True)["zero_optimization"]["overlap_comm"]


def storages():
    gc.collect()
    tensors = [each for each in gc.get_objects() if type(each) in (torch.Tensor, torch.nn.Parameter)]
    tensors += [each.grad for each in tensors if each.is_leaf and each.grad is not None]
    found = (each.untyped_storage() for each in tensors if each.is_cpu and each.layout == torch.strided)
    return {storage.data_ptr(): storage for storage in found}


def test_the_estimate_of_zero_1_is_what_a_worker_holds(one_of_32):
    before, sizes = storages(), []

    def look(_):
        sizes.append(
            sum(storage.nbytes() for address, storage in storages().items() if address not in before)
        )

    with engine_of() as engine:
        engine.step([ROW] * 9, 18, 1e-3)
        with engine._engine.module.body.embed_tokens.weight.register_post_accumulate_grad_hook(look):
            engine._engine.backward(engine._loss(ROW))  # The embeddings get their gradient last.
    [held] = sizes
    estimated = sum(engine.cost.memory[use] for use in ("weights", "gradients", "optimizer"))
    assert estimated / engine.cost.parameters == pytest.approx(8.4, abs=0.05)
    assert held == pytest.approx(estimated, rel=0.02)


@pytest.mark.parametrize(
    ("name", "gigabytes", "rows"),
    [("llama-560m", 80, 9), ("llama-2.5b", 80, 9), ("llama-2.5b", 48, 3), ("llama-2.5b", 8, 1)],
)
def test_the_micro_batch_is_the_largest_that_the_memory_holds(name, gigabytes, rows):
    config = PretrainConfig.load(name)
    sizes = measure(NewLlama(config, 128_000, 0).outline(), config, 32, True, gigabytes * 1e9)
    assert sizes.micro_batch_size == rows


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_the_gradient_of_the_head_is_added_up_without_a_temporary_of_its_size(device):
    """The meta device takes the path of a GPU, and checks its shapes and types."""
    left, right = (torch.ones(shape, dtype=torch.bfloat16, device=device) for shape in ((10_000, 3), (3, 4)))
    total = torch.ones(10_000, 4, device=device)
    with Operations() as operations:
        add_product(total, left, right)
    made = [tensor for _, _, tensors in operations.seen for tensor in tensors if tensor is not total]
    assert max((tensor.numel() for tensor in made), default=0) < total.numel() / 2
    assert device == "meta" or (total == 4).all()
