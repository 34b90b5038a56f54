"""Estimators as data, and rules that return their products."""

import copy
import json
import runpy
from pathlib import Path

import pytest
import torch

from memtorch_eqprop import EqProp, HopfieldNetwork, InputError, Solver, in_situ, reference_only
from memtorch_eqprop.crossbar import UpdateScheme
from memtorch_eqprop.crossbar.gradient_products import Ledger
from memtorch_eqprop.learning import Estimator, Lagrangian
from memtorch_eqprop.learning.estimators import as_estimator
from memtorch_eqprop.learning.training import train
from memtorch_eqprop.networks import ConvHopfieldNetwork, PiecewiseNetwork, ResistiveNetwork

FourNudges = runpy.run_path(Path(__file__).parents[2] / "examples/four_nudges.py")["FourNudges"]
NETWORKS = {
    "hopfield": lambda **given: HopfieldNetwork([20, 16, 3], **given),
    "resistive": lambda **given: ResistiveNetwork([20, 16, 3], **given),
    "convolutional": lambda **given: ConvHopfieldNetwork(
        (1, 4, 5), [3], [3], kernel_size=2, **given
    ),
}


class Listener(UpdateScheme):
    takes_products = True

    def forward(self, request, write):
        self.heard = request.dense()


class Extrapolated(EqProp):
    def gradients(self, lesson, needed):
        near = super().gradients(lesson, needed)
        self.nudge *= 2
        far = super().gradients(lesson, needed)
        self.nudge /= 2
        return [a if a is None else (4 * a - b) / 3 for a, b in zip(near, far, strict=True)]


def gradients(rule, x, y):
    loss = (rule(x, loss_scale=1) - y).square().sum(1).mean() / 2
    return torch.autograd.grad(loss, list(rule.parameters()))


def rates(rule):
    return [0.1 * layer.rate_unit for layer in rule.network.layers]


@pytest.mark.parametrize(
    ("estimator", "order"),
    [
        ("one-sided", 1),
        ("centred", 2),
        (Estimator([2, 1, 0], [-0.5, 2, -1.5]), 2),
        (FourNudges(), 4),
    ],
)
def test_the_error_falls_with_the_estimators_power_of_the_nudge(estimator, order):
    torch.manual_seed(0)
    solver = Solver(steps=300)
    network = HopfieldNetwork([5, 7, 3], memristor="ideal", init_scale=0.2, solver=solver).double()
    network.layers[0].bias.data += 0.5  # no unit meets a bound, so the rest solves a linear system
    x, y = torch.rand(4, 5).double(), torch.rand(4, 3).double()
    w0, b0, w1, b1 = parameters = list(network.parameters())
    hidden = (x @ w0.T + b0 + b1 @ w1) @ (torch.eye(7) - w1.T @ w1).inverse()
    exact = torch.autograd.grad((hidden @ w1.T + b1 - y).square().sum(1).mean() / 2, parameters)

    def error(nudge):
        found = gradients(EqProp(network, estimator=estimator, nudge=nudge), x, y)
        return sum((a - b).norm() for a, b in zip(found, exact, strict=True))

    assert error(0.04) / error(0.02) == pytest.approx(2**order, rel=0.08)


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("own_loop", [False, True])
@pytest.mark.parametrize(
    "make", [Extrapolated, lambda n: EqProp(n, estimator=FourNudges(), nudge=0.4)]
)
def test_pulse_trains_carry_four_nudges(network, own_loop, make, monkeypatch):
    torch.manual_seed(0)
    rule, x, y = (
        make(NETWORKS[network](programming=Listener())),
        torch.rand(8, 20),
        torch.rand(8, 3),
    )
    twin, layers = copy.deepcopy(rule.network), rule.network.layers
    near, far = (gradients(EqProp(twin, nudge=nudge), x, y) for nudge in (0.2, 0.4))
    wanted = [(4 * a - b).flatten(1) / 3 for a, b in zip(near, far, strict=True) if a.dim() > 1]
    if own_loop:
        monkeypatch.delattr(Ledger, "note")
        monkeypatch.delattr(Ledger, "explain")
        rule.train_sgd(x, y, batch_size=8, rate=rates(rule))
    else:
        groups = [{"params": a.parameters(), "lr": 0.1 * a.rate_unit} for a in layers]
        optimizer = in_situ(torch.optim.SGD(groups), rule)
        ((rule(x, loss_scale=1) - y).square().sum(1).mean() / 2).backward()
        optimizer.step()
    for layer, rate, gradient in zip(layers, rates(rule), wanted, strict=True):
        assert (layer.crossbar.scheme.heard / rate + gradient).norm() < 1e-3 * gradient.norm()


def test_a_gradient_that_is_no_sum_of_products_is_refused():
    class Signs(EqProp):
        def gradients(self, lesson, needed):
            return [g if g is None else g.sign() for g in super().gradients(lesson, needed)]

    rule = Signs(HopfieldNetwork([20, 16, 3], programming="pulse-trains"))
    with pytest.raises(InputError, match="is none"):
        rule.train_sgd(torch.rand(8, 20), torch.rand(8, 3), batch_size=8, rate=0.1)


def test_a_multiplier_rule_needs_no_ledger(monkeypatch):
    monkeypatch.delattr(Ledger, "explain")
    rule, y = Lagrangian(PiecewiseNetwork(8, programming="pulse-trains")), torch.randn(4, 8).sign()
    train(rule, 0.3 * y, y, batch_size=4, optimizer=dict.fromkeys(rule.parameters(), 0.5))
    assert rule.network.layer.crossbar.pulses.any()


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("nudges", [(0, -1), (0.5, -1.5), (2, 1)])
def test_the_kernels_take_any_two_nudges(network, nudges):
    torch.manual_seed(0)
    weight = 1 / (nudges[0] - nudges[1])
    estimator = Estimator(nudges, [weight, -weight], random_sign=True)
    ours = EqProp(NETWORKS[network](memristor="ideal"), estimator=estimator)
    theirs, before = copy.deepcopy(ours), copy.deepcopy(ours)
    data = torch.rand(11, 20), torch.rand(11, 3)
    ours.train_sgd(*data, batch_size=4, rate=rates(ours))
    with reference_only():
        theirs.train_sgd(*data, batch_size=4, rate=rates(ours))
    for a, b, old in zip(*(rule.parameters() for rule in (ours, theirs, before)), strict=True):
        assert (a - b).norm() < 1e-3 * (b - old).norm()


def test_an_estimator_is_stored_as_numbers_alone():
    again = as_estimator(json.loads(json.dumps(FourNudges().describe())))
    assert type(again) is Estimator and vars(again) == vars(FourNudges())


@pytest.mark.parametrize(
    "arguments",
    [([1, -1], [1, -1]), ([1, 0], [1, 0]), ([1], [1]), ([1, 1, 0], [1, 0, -1]), ([1, 0], [1, "x"])],
)
def test_what_estimates_no_gradient_is_refused(arguments):
    with pytest.raises(InputError, match="estimator"):
        Estimator(*arguments)


def test_the_strongest_push_must_leave_a_minimum():
    with pytest.raises(InputError, match=r"below 0\.5"):
        EqProp(HopfieldNetwork([2, 2]), estimator=Estimator([2, -2], [0.25, -0.25]), nudge=0.6)
