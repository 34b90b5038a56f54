import copy
import dataclasses

import pytest
import torch
from helpers import assert_near, assert_same_state, needs_kernels, with_threads
from hypothesis import given
from hypothesis import strategies as st
from reservoirpy.nodes import RLS

from memtorch_eqprop import MemristiveLinear, Memristor, Programming, reference_only
from memtorch_eqprop.learning import Force, FullForce, RecursiveLeastSquares, Teaching
from memtorch_eqprop.networks import Reservoir
from memtorch_eqprop.ops.library import native
from memtorch_eqprop.signals.periodic import score_periods


def least_squares(features, outputs=2, alpha=0.5):
    layer = MemristiveLinear(features, outputs, False, memristor="ideal", init_scale=0)
    return RecursiveLeastSquares(layer, alpha=alpha)


@given(st.integers(1, 150), st.sampled_from([torch.float32, torch.float64]))
def test_least_squares_is_ridge_regression(size, dtype):
    x, y, rule = (
        torch.randn(40, size).double(),
        torch.randn(40, 2).double(),
        least_squares(size).to(dtype),
    )
    rule.learn(x[:15], y[:15])
    rule.learn(x[15:], y[15:])
    inverse = torch.linalg.inv(x.T @ x + 0.5 * torch.eye(size))
    got = rule.readout.crossbar.weight().double(), rule.inverse_correlation.double()
    torch.testing.assert_close(got, (y.T @ x @ inverse, inverse), atol=1e-4, rtol=0)


def test_least_squares_matches_reservoirpy():
    x, y, rule, peer = (
        torch.randn(90, 30),
        torch.randn(90, 2),
        least_squares(30),
        RLS(0.5, fit_bias=False),
    )
    rule.learn(x, y)
    peer.partial_fit(x.double().numpy(), y.double().numpy())
    assert rule.readout.weight.T.flatten().tolist() == pytest.approx(peer.Wout.flatten(), abs=1e-4)


@needs_kernels
def test_least_squares_outlasts_silence_and_a_long_repetitive_input():
    rule, x = least_squares(40, 1), torch.randn(3, 40)
    rule.learn(torch.zeros(20_000, 40), torch.zeros(20_000, 1))
    assert rule.inverse_correlation.equal(2 * torch.eye(40))
    output = rule.learn(x.repeat(30_000, 1), x[:, :1].repeat(30_000, 1))
    assert rule.inverse_correlation.abs().max() <= 2
    torch.testing.assert_close(output[-3:], x[:, :1], atol=1e-3, rtol=0)


def test_the_equations_with_each_readout_driving_its_own_neurons():
    network = Reservoir(6, inputs=2, outputs=3, memristor="ideal")
    x, w, into = network.state.clone(), network.recurrent.weight.clone(), network.into.weight
    target, input, r = torch.randn(1, 3), torch.randn(1, 2), network.state.tanh()
    Force(network, alpha=2).learn(target, input)
    change = target.T * r / (2 + r @ r)
    torch.testing.assert_close(network.readout.weight, change)
    torch.testing.assert_close(network.recurrent.weight, w := w + change.repeat_interleave(2, 0))
    torch.testing.assert_close(network.state, x + 0.1 * (-x + 1.5 * w @ r + into @ input[0]))


def test_full_force_solves_each_neurons_own_ridge_regression():
    """With all of its input from the teacher, the network is on the teacher's path."""
    network = Reservoir(20, inputs=1, outputs=2, memristor="ideal", init_scale=0).double()
    rule = FullForce(network, Teaching(alpha=2, noise=0, gain=1.2, guide=1), every=1)
    target, input = torch.randn(50, 2).double(), torch.randn(50, 1).double()
    x, w, u = network.state.clone(), rule.teacher.recurrent.weight, rule.teacher.into.weight[:, 1:]
    rates, wanted = [], []
    for f, i in zip(target, input, strict=True):
        rates.append(x.tanh())
        wanted.append(1.2 * w @ rates[-1] + u @ f)
        x = x + 0.1 * (wanted[-1] + network.into.weight @ i - x)
    rule.learn(target[:20], input[:20])
    rule.learn(target[20:], input[20:])
    r = torch.stack(rates)
    ridge = r @ torch.linalg.inv(r.T @ r + 2 * torch.eye(20))
    got = network.state, 1.5 * network.recurrent.weight, network.readout.weight
    expected = x, torch.stack(wanted).T @ ridge, target.T @ ridge
    torch.testing.assert_close(got, expected, atol=1e-5, rtol=0)
    with pytest.raises(ValueError, match="no feedback"):
        FullForce(Reservoir(5, feedback=True))


@given(st.integers(1, 3), st.integers(1, 70), st.sampled_from([torch.float32, torch.float64]))
def test_a_batch_gives_each_series_own_run_and_its_states(batch, units, dtype):
    network = Reservoir(units, inputs=2).to(dtype)
    network.readout.set_weight(torch.rand(1, units) / 10)
    input, start = torch.randn(batch, 4, 2).to(dtype), torch.randn(batch, units).to(dtype)
    w, into, readout = (
        layer.weight for layer in (network.recurrent, network.into, network.readout)
    )
    x = [start]
    for step in input.unbind(1):
        x.append(0.9 * x[-1] + 0.1 * (1.5 * x[-1].tanh() @ w.T + step @ into.T))
    x, run = torch.stack(x, 1), network(input, start=start)
    got = network.states(input, start=start), run.output, run.state
    torch.testing.assert_close(got, (x[:, 1:], x[:, :-1].tanh() @ readout.T, x[:, -1]))
    assert network(input).output[-1].equal(network(input[-1]).output)
    with pytest.raises(ValueError, match="one for each"):
        network(input, start=torch.zeros(4, units))


RULES = {
    "force": lambda network: Force(network, noise=0.01),
    "readout": lambda network: Force(network, noise=0.01, readout_only=True),
    "full": lambda network: FullForce(network, Teaching(alpha=3)),
}


@needs_kernels
@pytest.mark.filterwarnings("ignore:.*weights exceed max_weight")
@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        ("force", {}),
        ("force", {"outputs": 3, "density": 0.6}),
        ("force", {"feedback": True, "outputs": 2}),
        ("readout", {}),
        ("full", {"outputs": 2, "density": 0.9}),
    ],
)
@pytest.mark.parametrize(
    ("device", "programming"),
    [
        ({}, Programming()),
        ({"spread": 0.3}, Programming()),
        ({"spread": 0.1}, Programming(pair="both", recover=False)),
        ({"levels": None, "spread": 0.1}, Programming()),
        ({"cycle_noise": 0.2, "nonlinearity_up": 1}, Programming()),
        ({"levels": 40}, Programming("threshold", by_sign=True, threshold=0.2, pair="both")),
        ({}, Programming("stochastic")),
        ({"spread": 0.1}, Programming("verify")),
        (None, Programming()),
    ],
)
def test_force_matches_reference_on_any_threads(kind, shape, device, programming):
    memristor = "ideal" if device is None else Memristor.preset("feox-fine", **device)
    programming = dataclasses.replace(programming, tries=6)  # the reference is slow at many
    network = Reservoir(
        150, inputs=1, memristor=memristor, programming=programming, max_weight=0.15, **shape
    )
    ours = RULES[kind](network)
    theirs, single = copy.deepcopy(ours), copy.deepcopy(ours)
    target, input = torch.randn(7, network.outputs), torch.randn(7, 1)

    def train(rule):
        return [
            rule.learn(target[part], input[part], watch=[3, 140])
            for part in (slice(3), slice(3, 7))
        ]

    got = train(ours)
    with reference_only():
        wanted = train(theirs)
    torch.testing.assert_close([a[:2] for a in got], [a[:2] for a in wanted], atol=5e-3, rtol=0)
    assert_near([a.conductances for a in got], [a.conductances for a in wanted], 0.02)
    for name in ("recurrent", "readout"):
        a, b = (getattr(rule.network, name).crossbar for rule in (ours, theirs))
        # Rounding may tip a request over a threshold, in a few pairs or in one column of them.
        same = (a.pulses == b.pulses).all(0) & (
            (a.g_pos - b.g_pos).abs() + (a.g_neg - b.g_neg).abs() < 1e-8
        )
        assert (same & ((a.remainder - b.remainder).abs() < 1e-4)).float().mean() > 0.97
        assert (
            a.writes == b.writes == (0 if name == "recurrent" and len(ours.learners()) == 1 else 4)
        )
    assert device is None or network.readout.crossbar.pulses.any()
    with with_threads(torch.get_num_threads() + 1):
        train(single)
    assert_same_state(single.state_dict(), ours.state_dict())


def test_a_free_run_changes_nothing_and_reads_the_conductances():
    rule = Force(network := Reservoir(20))
    rule.learn(torch.randn(30, 1))
    before, output = copy.deepcopy(rule.state_dict()), network(steps=10).output
    assert_same_state(rule.state_dict(), before)
    network.recurrent.crossbar.g_pos *= 1.1
    assert not network(steps=10).output.equal(output)


def test_bad_sequences_send_no_pulse():
    rule = Force(Reservoir(20, inputs=1))
    for target, input, message in (
        (torch.full((5, 1), torch.nan), None, "NaN"),
        (torch.ones(5, 1), torch.full((5, 1), torch.inf), "NaN"),
        (torch.ones(5), None, r"shape \(batch, 1\)"),
        (torch.ones(5, 1), torch.ones(4, 1), r"shape \(5, 1\)"),
    ):
        with pytest.raises(ValueError, match=message):
            rule.learn(target, input)
    assert not rule.network.readout.crossbar.pulses.any()
    with pytest.raises(ValueError, match="leaves no synapse"):
        Reservoir(5, density=1e-9)


@needs_kernels
def test_opcheck():
    n = Reservoir(9, inputs=1)
    recurrent, readout = (layer.crossbar.state().arguments() for layer in (n.recurrent, n.readout))
    x, y, p = torch.randn(4, 9), torch.randn(4, 1), torch.eye(9)
    torch.library.opcheck(native.regress, (x, y, p, *readout))
    tensors = y.clone(), y, n.state, p, n.into.crossbar.weight(), None
    rest = *recurrent, *readout, [1.5, 0.1, 0, 0, 1, 0, 0], 0, 0
    torch.library.opcheck(native.run_reservoir, (*tensors, torch.tensor([5]), *rest))
    with pytest.raises(RuntimeError, match="out of range"):
        native.run_reservoir(*tensors, torch.tensor([81]), *rest)


def test_the_score_forgives_phase_but_not_shape():
    def wave(steps, period, offset=0.0):
        return (2 * torch.pi * (torch.arange(steps) + offset) / period).sin()[:, None]

    target = wave(200, 200)
    assert score_periods(wave(600, 200, 77.25), target).nrmse < 1e-3
    assert score_periods(0.8 * wave(600, 200, 30), target).nrmse == pytest.approx(0.2, abs=1e-3)
    assert score_periods(wave(1000, 204), target).period_error == pytest.approx(0.02, abs=1e-3)
