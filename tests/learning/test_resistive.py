"""How a resistive network learns: its gradients, its kernel and its update schemes."""

import copy

import pytest
import torch
from helpers import assert_near, assert_same_state, needs_kernels, with_threads
from torch.nn import functional

from memtorch_eqprop import (
    EqProp,
    InputError,
    Memristor,
    Reading,
    ResistiveNetwork,
    Solver,
    UpdateScheme,
    reference_only,
    usage,
)
from memtorch_eqprop.ops import kernels

EXACT = Solver(steps=3000, tolerance=1e-13)
SCHEMES = [
    "accumulate",
    "stochastic",
    "threshold",
    "verify",
    "pulse-trains",
    "tiki-taka",
    "tiki-taka-v2",
    "agad",
]
SPREAD = Memristor.preset("tbfe", spread=0.1)


def unrolled(x, weights, gain):
    """Kirchhoff's current law at each node, written anew and differentiable by plain autograd."""
    x = functional.pad(x, (0, 1), value=1)
    volts = [torch.cat([x, -x], 1), *(x.new_zeros(len(x), len(g)) for g in weights)]
    for _ in range(200):
        for n, g in enumerate(weights, 1):
            if n == len(weights):
                volts[n] = volts[n - 1] @ g.T / g.sum(1)
                continue
            current = volts[n - 1] @ g.T + volts[n + 1] @ weights[n]
            up, down = (current / (g.sum(1) + weights[n].sum(0))).chunk(2, 1)
            volts[n] = torch.cat([up.relu(), -(-down).relu()], 1)
    return gain * volts[-1]


@pytest.mark.parametrize("estimator", ["one-sided", "centred"])
@pytest.mark.parametrize("sizes", [[6, 3], [6, 11, 3], [6, 12, 9, 7, 3]])
def test_an_injected_current_gives_the_exact_gradient(estimator, sizes):
    network = ResistiveNetwork(sizes, solver=EXACT, init_scale=0.5).double()
    x, labels = torch.randn(5, 6, dtype=torch.float64, requires_grad=True), torch.arange(5) % 3
    parameters = [x, *network.parameters()]
    exact = unrolled(x, parameters[1:], network.gain)
    expected = torch.autograd.grad(functional.cross_entropy(exact, labels), parameters)
    functional.cross_entropy(EqProp(network, estimator=estimator, nudge=1e-7)(x), labels).backward()
    for parameter, gradient in zip(parameters, expected, strict=True):
        assert (parameter.grad - gradient).norm() < 1e-3 * gradient.norm()


def test_a_clamped_voltage_gives_the_rule_of_coupled_learning():
    network = ResistiveNetwork([4, 9, 2], solver=EXACT, nudging="voltage").double()
    x, target = torch.randn(5, 4).double(), torch.rand(5, 2).double()
    free, clamped = network.relax(x), network.relax(x, target=target, nudge=0.3)
    torch.testing.assert_close(clamped.output, free.output + 0.3 * (target - free.output))
    output = EqProp(network, estimator="one-sided", nudge=0.3)(x, loss_scale=1)
    ((output - target).square().sum() / 10).backward()
    for number, layer in enumerate(network.layers):
        drops = []
        for rest in (clamped, free):
            below, above = [network.sources(x), *rest.states][number : number + 2]
            drops.append((above[:, :, None] - below[:, None]).square().mean(0))
        expected = (drops[0] - drops[1]) / (2 * 0.3) / network.energy_unit
        torch.testing.assert_close(layer.weight.grad, expected)


def trained(rule, x, y, rate=0.2):
    rates = [rate * layer.rate_unit for layer in rule.network.layers]
    with kernels.watching() as paths:
        return rule.train_sgd(x, y, batch_size=7, rate=rates), paths.reasons


@needs_kernels
@pytest.mark.parametrize(
    ("sizes", "given", "estimator"),
    [
        ([5, 3], {"memristor": "ideal"}, "centred"),
        ([5, 131, 3], {"memristor": "ideal", "nudging": "voltage"}, "random-sign"),
        ([5, 140, 61, 12], {"solver": Solver(steps=30, tolerance=1e-3)}, "one-sided"),
        ([5, 9, 8, 3], {"reading": Reading(voltage=0.3), "nudging": "voltage"}, "centred"),
        ([5, 33, 3], {"memristor": Memristor.preset("ag-asi", stuck_low=0.1)}, "centred"),
        *(([5, 33, 3], {"programming": scheme}, "centred") for scheme in SCHEMES),
    ],
)
def test_the_kernel_agrees_with_the_definition(sizes, given, estimator):
    ours = EqProp(ResistiveNetwork(sizes, **{"memristor": SPREAD} | given), estimator=estimator)
    theirs, threaded, before = (copy.deepcopy(ours) for _ in range(3))
    x, y = torch.randn(19, 5).relu(), torch.rand(19, sizes[-1])
    got, reasons = trained(ours, x, y)
    with reference_only():
        wanted, _ = trained(theirs, x, y)
    assert not reasons
    assert_near(got[0], wanted[0], 2e-3)
    # A residual is a difference of states, and has the errors of those.
    assert (got[1] - wanted[1]).abs().max() < 2e-3 * min(wanted[0].abs().max(), 1)
    for a, b, c in zip(*(rule.network.layers for rule in (ours, theirs, before)), strict=True):
        assert (a.weight - b.weight).norm() <= 0.02 * (b.weight - c.weight).norm()
        assert a.weight.min() >= 0 and not a.crossbar.g_neg.any() and not a.crossbar.pulses[1].any()
    assert usage(ours).metrics() == pytest.approx(usage(theirs).metrics(), rel=0.02, abs=0)
    with with_threads(3):
        trained(threaded, x, y)
    assert_same_state(threaded.state_dict(), ours.state_dict())


@pytest.mark.parametrize(
    "given",
    [
        *({"programming": scheme} for scheme in SCHEMES if scheme != "threshold"),
        {"nudging": "voltage"},
        {"memristor": Memristor.preset("tbfe", parallel=2, read_noise=0.01), "gain": 3},
    ],
)
def test_it_learns_what_no_line_separates(given):
    rule = EqProp(ResistiveNetwork([2, 32, 2], **{"memristor": SPREAD, "init_scale": 0.4} | given))
    x = torch.randint(2, (2100, 2)) * 2 - 1 + 0.2 * torch.randn(2100, 2)
    labels = (x.prod(1) > 0).long()
    trained(rule, x[:2000], torch.eye(2)[labels[:2000]])
    assert (rule.network(x[2000:]).argmax(1) == labels[2000:]).float().mean() > 0.9


def test_a_scheme_that_needs_a_second_device_is_refused():
    class Opposed(UpdateScheme):
        def forward(self, request, write):
            write.pulse(request.sign(), -request.sign())

    rule = EqProp(ResistiveNetwork([2, 3], programming=Opposed()))
    with pytest.raises(InputError, match="Opposed pulses negative devices"):
        trained(rule, torch.rand(4, 2), torch.rand(4, 3))


def test_nan_reaches_no_conductance():
    rule = EqProp(ResistiveNetwork([2, 6, 3]))
    with pytest.raises(InputError, match=r"layers\.\d.*NaN"):
        trained(rule, torch.rand(4, 2), torch.full((4, 3), torch.nan))
    assert all(layer.crossbar.g_pos.isfinite().all() for layer in rule.network.layers)
