from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.lm.helpers import figures, tiny
from thundertok.lm.commands import pretraining
from thundertok.lm.data.batches import IGNORED
from thundertok.lm.training.first_words import FirstWords
from thundertok.lm.training.loss import CrossEntropy, chunked_loss


def example():
    torch.manual_seed(0)
    tensors = [torch.randn(shape, requires_grad=True) for shape in ((3, 11, 4), (97, 4), (97,))]
    targets = torch.randint(97, (3, 11))
    targets[0, :5] = IGNORED
    return tensors, targets


@pytest.mark.parametrize("chunk", [1, 5, 1000])
def test_the_chunked_loss_and_its_gradients_equal_the_plain_ones(chunk):
    tensors, targets = example()
    logits = torch.nn.functional.linear(*tensors).flatten(0, 1)
    plain = torch.nn.functional.cross_entropy(logits, targets.flatten(), reduction="sum")
    ours = chunked_loss(*tensors, targets, chunk)
    torch.testing.assert_close(ours, plain)
    torch.testing.assert_close(
        torch.autograd.grad(ours / 7, tensors), torch.autograd.grad(plain / 7, tensors)
    )


def test_no_tensor_holds_more_logits_than_one_chunk():
    sizes = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            result = function(*arguments, **keywords or {})
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    tensors, targets = example()
    with Watch():
        chunked_loss(*tensors, targets, 6).backward()
    assert max(sizes) == 6 * 97


def test_a_batch_with_nothing_to_learn_has_no_loss_and_zero_gradients():
    tensors, targets = example()
    loss = chunked_loss(*tensors, torch.full_like(targets, IGNORED), 5)
    assert loss == 0
    assert not any(gradient.any() for gradient in torch.autograd.grad(loss, tensors))


def test_the_loop_trains_with_the_loss_that_it_is_given(tokens, pretrained, tmp_path, monkeypatch):
    class Doubled(CrossEntropy):
        def forward(self, inputs, targets):
            return super().forward(inputs, targets) * (2 if self.training else 1)

    def doubled(job, *rest):
        return drive(replace(job, loss=partial(Doubled, **job.loss.keywords)), *rest)

    drive = pretraining.drive
    monkeypatch.setattr(pretraining, "drive", doubled)
    pretraining.pretrain(tokens, tiny(steps=1), str(tmp_path))
    for name, factor in (("loss", 2), ("gradient_norm", 2), ("valid_loss", 1)):
        assert figures(tmp_path, name)[0] == pytest.approx(factor * figures(pretrained, name)[0], rel=1e-5)


@pytest.mark.parametrize("chunk", [1, 3, 100])
def test_first_words_change_the_gradient_and_not_the_value(chunk):
    generator, words = torch.Generator().manual_seed(0), np.array([0, 2, 1, 0, 2, 1, 2])
    hidden, weight = (torch.randn(rows, 4, generator=generator, requires_grad=True) for rows in (8, 7))
    targets = torch.tensor([0, 3, 0, 1, 5, 6, 2, IGNORED])
    ours = chunked_loss(hidden, weight, None, targets, chunk, first_words=FirstWords(words))
    p = (hidden @ weight.T).softmax(-1)
    alike = [[0], [3], [0], [1, 4, 6], [2, 5], [1, 4, 6], [2, 5]]
    plain, second = (
        -p[range(7), targets[:7]].log().sum(),
        -sum(p[at, ids].sum().log() for at, ids in enumerate(alike)),
    )
    torch.testing.assert_close(ours, plain)
    found, expected = (
        torch.autograd.grad(loss, (hidden, weight)) for loss in (ours, 0.7 * plain + 0.3 * second)
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("target", [1, IGNORED])
def test_first_words_without_any_probability_give_a_finite_gradient(target):
    hidden, weight = torch.ones(1, 1, requires_grad=True), torch.tensor([[500.0], [-500], [-500]])
    words = FirstWords(np.array([0, 1, 1]))
    chunked_loss(hidden, weight, None, torch.tensor([target]), 4, first_words=words).backward()
    assert hidden.grad.isfinite().all()
