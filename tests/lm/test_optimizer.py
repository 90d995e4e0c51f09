import numpy as np
import pytest
import torch

from tests.lm.helpers import MUON, Notes, assert_same_run, figures, plain_gradients, tiny, weights_of
from thundertok.errors import ThunderTokError
from thundertok.lm.commands.pretraining import pretrain
from thundertok.lm.config import PretrainConfig
from thundertok.lm.models import NewLlama
from thundertok.lm.training.optimizer import orthogonalised


@pytest.mark.parametrize("shape", [(24, 16), (16, 24)])
def test_singular_values_are_brought_near_one(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    values = left.T @ orthogonalised(torch.stack([matrix, 100 * matrix.flip(0)]))[0] @ right.T
    torch.testing.assert_close(values, values.diag().diag(), atol=1e-4, rtol=0)
    assert 0.6 < values.diag().min() <= values.diag().max() < 1.3


def test_muon_and_the_separate_rates_follow_torchs_own_optimizers(tokens, trained, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.Tensor, "bfloat16", torch.Tensor.clone)  # Torch's Muon would round to that.
    config = tiny(**MUON, steps=4, weight_decay=0.5, composed_embeddings=False, word_credit=False)
    pretrain(tokens, config, str(tmp_path))
    model = NewLlama(config, trained.vocab_size, trained.eos_id).build()
    start, losses = {name: value.clone() for name, value in model.state_dict().items()}, []
    groups = [
        {"params": [model.model.embed_tokens.weight], "lr": MUON["embedding_learning_rate"]},
        {"params": [model.lm_head.weight], "lr": MUON["head_learning_rate"]},
        {"params": [each for each in model.parameters() if each.ndim == 1], "lr": config.learning_rate},
    ]
    matrices = [each for each in model.model.layers.parameters() if each.ndim == 2]
    optimizers = (
        torch.optim.AdamW(groups, weight_decay=0.5),
        torch.optim.Muon(matrices, 0.02, weight_decay=0.5),
    )
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(each, lambda step: config.learning_rate_at(step + 1, 4) / 1e-2)
        for each in optimizers
    ]
    for step in range(4):
        losses.append(plain_gradients(model, tokens, step))
        for each in (*optimizers, *schedules):
            each.step()
    assert figures(tmp_path) == pytest.approx(losses, rel=1e-5)
    for name, ours in weights_of(tmp_path).items():
        theirs = model.state_dict()[name]
        assert (ours - theirs).norm() < 0.002 * (theirs - start[name]).norm(), name


@pytest.mark.parametrize(("precision", "stages"), [("fp32", (3, 2)), ("bf16", (1, 1))])
def test_muon_resumes(tokens, tmp_path, precision, stages):
    settings = MUON | {"precision": precision}
    pretrain(tokens, tiny(**settings), f"{tmp_path}/whole")
    with pytest.raises(KeyboardInterrupt):
        pretrain(tokens, tiny(zero_stage=stages[0], **settings), f"{tmp_path}/b", progress=Notes("step 5/"))
    pretrain(tokens, tiny(zero_stage=stages[1], **settings), f"{tmp_path}/b")
    assert_same_run(tmp_path / "b", tmp_path / "whole")


def test_the_small_recipe_holds_its_rate_and_starts_with_layers_that_add_nothing():
    config = PretrainConfig.load("llama-small", steps=100)
    rates = [config.learning_rate_at(step, 100) / config.learning_rate for step in (1, 2, 35, 87, 100)]
    np.testing.assert_allclose(rates, [0.5, 1, 1, 0.2, 0])
    model, ids = NewLlama(config, 300, 0).build().model, torch.arange(300)[None]
    assert model.embed_tokens.weight.std().item() == pytest.approx(1, abs=0.05)
    assert torch.equal(model(ids).last_hidden_state, model.norm(model.embed_tokens(ids)))


def test_the_papers_configs_keep_adamw():
    for name in ("llama-560m", "llama-2.5b"):
        assert PretrainConfig.load(name).recipe()["optimizer"] == "adamw"
    assert tiny(**MUON).recipe()["optimizer"] == "muon"


def test_a_tied_head_has_no_rate_of_its_own():
    with pytest.raises(ThunderTokError, match="Remove head_learning_rate"):
        tiny(tie_embeddings=True, head_learning_rate=0.1)
