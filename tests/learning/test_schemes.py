"""Which rules, layers and optimizers can send pulse trains, and what the others are told."""

import copy

import pytest
import torch
from helpers import needs_kernels
from torch import nn

from memtorch_eqprop import (
    EqProp,
    HopfieldNetwork,
    MemristiveLinear,
    Memristor,
    convert,
    in_situ,
    reference_only,
)
from memtorch_eqprop.crossbar import UpdateScheme
from memtorch_eqprop.crossbar.programming.base import NAMED
from memtorch_eqprop.crossbar.programming.factory import scheme_path
from memtorch_eqprop.learning import Force, RecurrentBackprop, SignDelta
from memtorch_eqprop.networks import ConvHopfieldNetwork, GradientNetwork, RateNetwork, Reservoir
from memtorch_eqprop.ops import kernels

FINE = Memristor.preset("tbfe", levels=1001)


class Listener(UpdateScheme):
    takes_products = True

    def forward(self, request, write):
        self.heard = request


def heard(layer):
    return layer.crossbar.scheme.heard.dense().view_as(layer.weight)


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (nn.Linear(5, 3), (2, 4, 5)),
        (nn.Conv1d(4, 6, 3, padding="same", dilation=2), (2, 4, 9)),
        (
            nn.Conv2d(4, 6, (3, 2), stride=2, padding=1, groups=2, padding_mode="reflect"),
            (2, 4, 7, 6),
        ),
        (nn.Conv3d(2, 3, 2), (2, 3, 4, 3)),
    ],
)
def test_the_products_add_up_to_torchs_own_step(layer, shape):
    model = convert(nn.Sequential(layer), memristor=FINE, programming=Listener())
    optimizer = in_situ(torch.optim.SGD(model.parameters(), 0.05), model)
    layer.load_state_dict({name: p.detach() for name, p in model[0].named_parameters()})
    for x in torch.randn(2, *shape):  # micro-batches
        for each in (model, layer):
            each(x).square().mean().backward()
    for each in (model, layer):
        nn.utils.clip_grad_norm_(each.parameters(), 0.1)
    optimizer.step()
    torch.testing.assert_close(heard(model[0]), -0.05 * layer.weight.grad, atol=1e-6, rtol=1e-3)


RULES = {
    "layers": lambda **given: EqProp(HopfieldNetwork([36, 15, 14, 36], **given)),
    "convolutions": lambda **given: EqProp(
        ConvHopfieldNetwork((1, 6, 6), [2], [36], kernel_size=3, **given)
    ),
    "symmetric": lambda **given: EqProp(GradientNetwork(36, **given)),
    "backprop": lambda **given: RecurrentBackprop(RateNetwork(36, **given)),
}


@pytest.mark.parametrize("make", RULES.values(), ids=RULES)
def test_a_rules_products_add_up_to_its_gradient(make):
    rule = make(memristor=FINE, programming=Listener())
    optimizer = in_situ(torch.optim.SGD(rule.parameters(), 0.1), rule)
    (rule(torch.rand(3, 36)) - torch.rand(3, 36)).square().sum().backward()
    optimizer.step()
    for layer in (module for module in rule.modules() if hasattr(module, "crossbar")):
        wanted = -0.1 * layer.weight.grad
        wanted = (wanted + wanted.T) / 2 if layer.crossbar.symmetric else wanted
        assert wanted.any()
        torch.testing.assert_close(heard(layer), wanted, atol=1e-5, rtol=1e-3)


@needs_kernels
@pytest.mark.parametrize("estimator", ["one-sided", "centred"])
@pytest.mark.parametrize("scheme", list(filter(scheme_path, NAMED)))
def test_fused_eqprop_sends_the_pulses_of_the_general_path(scheme, estimator):
    ours = EqProp(HopfieldNetwork([20, 17, 4], programming=scheme), estimator=estimator)
    theirs, x, y = copy.deepcopy(ours), torch.rand(12, 20), torch.rand(12, 4)
    with kernels.watching() as paths:
        ours.train_sgd(x, y, batch_size=4, rate=0.5)
    with reference_only():
        theirs.train_sgd(x, y, batch_size=4, rate=0.5)
    assert not paths.reasons
    for a, b in zip(ours.network.layers, theirs.network.layers, strict=True):
        assert a.crossbar.pulses.any() and a.crossbar.pulses.equal(b.crossbar.pulses)
        torch.testing.assert_close(a.weight, b.weight, atol=1e-5, rtol=0)


@pytest.mark.parametrize("scheme", list(filter(scheme_path, NAMED)))
def test_each_scheme_learns_a_linear_map(scheme):
    bent = Memristor.preset("tbfe", levels=501, nonlinearity_up=1, nonlinearity_down=1)
    layer = MemristiveLinear(8, 3, memristor=bent, programming=scheme, max_weight=1)
    optimizer = in_situ(torch.optim.SGD(layer.parameters(), 0.01), layer)
    truth = 0.8 * torch.rand(3, 8) - 0.4
    for x in torch.randn(1500, 4, 8):
        optimizer.zero_grad()
        (layer(x) - x @ truth.T).square().mean().backward()
        optimizer.step()
    assert (layer.crossbar.weight() - truth).norm() < 0.15 * truth.norm()


@pytest.mark.parametrize(
    "make",
    [
        torch.optim.Adam,
        lambda p: torch.optim.SGD(p, 0.1, momentum=0.9),
        lambda p: torch.optim.SGD(p, 0.1, weight_decay=0.1),
    ],
)
def test_an_optimizer_whose_steps_are_no_products_is_refused_at_once(make):
    layer = MemristiveLinear(4, 3, programming="tiki-taka")
    with pytest.raises(ValueError, match=r"TikiTaka sends sums of outer products.*plain SGD"):
        in_situ(make(layer.parameters()), layer)


@pytest.mark.parametrize("extra", ["penalty", "clipping"])
def test_a_gradient_that_is_no_sum_of_products_sends_nothing(extra):
    layer = MemristiveLinear(9, 7, programming="pulse-trains")
    optimizer = in_situ(torch.optim.SGD(layer.parameters(), 0.1), layer)
    (layer(torch.randn(2, 9)).sum() + (extra == "penalty") * layer.weight.abs().sum()).backward()
    if extra == "clipping":
        nn.utils.clip_grad_value_(layer.parameters(), 0.5)
    with pytest.raises(ValueError, match=r"is none.*accumulate"):
        optimizer.step()
    assert not layer.crossbar.pulses.any()


def test_force_learns_by_pulse_trains():
    reservoir = Reservoir(100, outputs=1, feedback=True, memristor=FINE, programming="pulse-trains")
    target = 0.5 * torch.sin(torch.arange(600.0) / 30)[:, None]
    output = Force(reservoir).learn(target).output
    assert (output - target)[-100:].std() < 0.2 * target.std()


def test_the_sign_rule_learns_by_pulse_trains():
    layer = MemristiveLinear(40, 3, bias=False, programming="pulse-trains", init_scale=0)
    patterns, labels = torch.randn(3, 40).sign(), torch.arange(3).repeat(20)
    SignDelta(layer).learn(patterns[labels], labels)
    assert layer(patterns).argmax(1).tolist() == [0, 1, 2]


def test_a_reused_buffer_and_an_inputs_own_gradient_leave_the_products_right():
    layer, buffer = MemristiveLinear(6, 3, programming=Listener()), torch.empty(4, 6)
    optimizer = in_situ(torch.optim.SGD(layer.parameters(), 0.1), layer)
    for _ in range(2):
        layer(buffer.normal_()).square().sum().backward()
        x = torch.rand(2, 6, requires_grad=True)
        torch.autograd.grad(layer(x).sum(), x)
    optimizer.step()
    torch.testing.assert_close(heard(layer), -0.1 * layer.weight.grad, atol=1e-5, rtol=1e-3)
    with pytest.raises(ValueError, match="gradient of a gradient"):
        torch.autograd.grad(layer(x).sum(), x, create_graph=True)
