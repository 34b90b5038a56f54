"""Gradients whose outer products nearly cancel, as they do before a normalisation."""

import pytest
import torch
from helpers import needs_kernels
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from memtorch_eqprop import convert, in_situ
from memtorch_eqprop.crossbar import UpdateScheme
from memtorch_eqprop.nn.products import centred
from memtorch_eqprop.ops.settings import Products

NORMS = {
    "batch": lambda: nn.BatchNorm2d(4, affine=False),
    "instance": lambda: nn.InstanceNorm2d(4),
    "group": lambda: nn.GroupNorm(2, 4, affine=False),
    "layer": lambda: nn.LayerNorm([4, 8, 8], elementwise_affine=False),
}


class Listener(UpdateScheme):
    takes_products = True

    def forward(self, request, write):
        self.heard = request.dense()


def after_backward(norm, offset, autocast=False, groups=1):
    torch.manual_seed(0)
    layers = nn.Conv2d(2, 4, 3, groups=groups), NORMS[norm](), nn.ReLU()
    model = convert(nn.Sequential(*layers), programming=Listener())
    for x in torch.rand(2, 64, 2, 10, 10):  # micro-batches
        x[..., :7, :] = -0.8
        with torch.autocast("cpu", enabled=autocast):
            (model(x + offset).float() - 1).square().mean().backward()
    return model[0], in_situ(torch.optim.SGD(model.parameters(), 0.1), model)


@pytest.mark.parametrize("norm", NORMS)
@settings(max_examples=8)
@given(offset=st.sampled_from([0, 0.5, 30, 1e4]), autocast=st.booleans(), groups=st.integers(1, 2))
def test_plain_sgd_before_a_norm_is_sent_as_it_is(norm, offset, autocast, groups):
    layer, optimizer = after_backward(norm, offset, autocast, groups)
    wanted, before = -0.1 * layer.weight.grad.flatten(1), layer.crossbar.writes.clone()
    optimizer.step()
    if wanted.abs().max() > 1e-5:  # a smaller step is lost in the rounding of the weights
        assert layer.crossbar.writes == before + 1
        share = 0.05 if autocast or offset > 100 else 0.01
        assert (layer.crossbar.scheme.heard - wanted).norm() < share * wanted.norm() + 1e-6


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("offset", [0, 30])
def test_an_edited_gradient_before_a_norm_is_still_refused(norm, offset):
    layer, optimizer = after_backward(norm, offset)
    gradient = layer.weight.grad
    gradient += 0.05 * gradient.norm() * layer.weight.detach() / layer.weight.detach().norm()
    with pytest.raises(ValueError, match="is none"):
        optimizer.step()


@pytest.mark.parametrize("samples", [1, 5])
def test_centring_keeps_the_sum_and_leaves_other_errors_alone(samples):
    left, right = torch.randn(samples, 40, 2, 3).double(), torch.randn(samples, 40, 2, 4).double()
    right += 100 * torch.randn(samples, 1, 2, 4)
    plain, cancelling = (
        Products(errors.flatten(0, 2), right.flatten(0, 2), 2)
        for errors in (left, left - 0.99 * left.mean(1, keepdim=True))
    )
    assert centred(plain, samples) is plain
    small = centred(cancelling, samples)
    torch.testing.assert_close(small.dense(), cancelling.dense())
    assert small.right.abs().median() < 1


@needs_kernels
@pytest.mark.parametrize("scheme", ["pulse-trains", "tiki-taka", "tiki-taka-v2", "agad"])
@pytest.mark.parametrize(("norm", "offset"), [("batch", 1000), ("instance", 100), ("group", 0)])
def test_a_convolution_before_a_norm_learns(scheme, norm, offset):
    torch.manual_seed(0)
    teacher, model = (nn.Sequential(nn.Conv2d(1, 4, 3, bias=False), NORMS[norm]()) for _ in "ab")
    model = convert(model, "pcmo", programming=scheme)
    optimizer, losses = in_situ(torch.optim.SGD(model.parameters(), 0.05), model), []
    for x in torch.randn(60, 16, 1, 10, 10):
        x = x + offset * (torch.rand(16, 1, 1, 1) if norm == "instance" else 1)
        optimizer.zero_grad()
        losses.append(loss := (model(x) - teacher(x).detach()).square().mean())
        loss.backward()
        optimizer.step()
    assert sum(losses[-10:]) / 10 < 0.2 * losses[0]
