"""The native relaxation and training against their references."""

import copy
import math
from itertools import pairwise

import pytest
import torch
from helpers import assert_same_state, needs_kernels, with_threads
from hypothesis import example, given
from hypothesis import strategies as st

from memtorch_eqprop import EqProp, HopfieldNetwork, Memristor, Solver, reference_only
from memtorch_eqprop.ops import hopfield as ops
from memtorch_eqprop.ops.library import native
from memtorch_eqprop.ops.reference import hopfield as reference
from memtorch_eqprop.ops.settings import Dynamics, joined, numbers

pytestmark = needs_kernels
widths = st.sampled_from([1, 3, 10, 11, 16, 65, 128, 131, 300])


def problem(sizes, samples):
    weights = [torch.randn(b, a) * 0.4 / (a**0.5 + b**0.5) for a, b in pairwise(sizes)]
    biases = [torch.randn(n) / 4 for n in sizes[1:]]
    states = [torch.rand(samples, n) for n in sizes]
    return torch.randn(samples, sizes[0]), weights, biases, states


@given(widths, widths, st.sampled_from([1, 5, 70]))
def test_project_is_linear(inputs, units, samples):
    x, weight, bias = (
        torch.randn(samples, inputs).relu(),
        torch.randn(units, inputs),
        torch.randn(units),
    )
    expected = (x.double() @ weight.double().T + bias).float()
    torch.testing.assert_close(ops.project(x, weight, bias), expected, atol=1e-4, rtol=1e-5)


@given(
    st.lists(widths, min_size=1, max_size=4),
    st.sampled_from([1, 2, 3, 4, 7, 9, 37]),
    st.builds(
        Dynamics,
        st.sampled_from([1, 2, 6, 40]),
        st.sampled_from([-1, 1e-2]),
        st.sampled_from([0.3, 0.5]),
        st.booleans(),
        st.booleans(),
    ),
    st.sampled_from([None, 0.5, -0.3]),
)
@example([65, 65], 5, Dynamics(6, -1, 1, True, False), 0.5)  # wide outputs under a nudge
@example([131, 300, 65, 10], 37, Dynamics(40, 1e-2, 1, True, True), -0.3)
@example([131, 300, 65], 37, Dynamics(6, -1, 0.5, False, True), 0.5)
def test_relax_matches_reference(sizes, samples, dynamics, nudge):
    torch.manual_seed(samples)
    *network, states = problem(sizes, samples)
    expected = [state.clone() for state in states]
    pull = (torch.rand(samples, sizes[-1]), nudge) if nudge else (None, 0.0)
    steps, residual = ops.relax(*network, states, *pull, dynamics)
    expected_steps, expected_residual = reference.relax(*network, expected, *pull, dynamics)
    assert torch.equal(steps, expected_steps)
    # A residual is a difference of states, and has the rounding of those.
    assert (residual - expected_residual).abs().max() < 1e-5
    torch.testing.assert_close(states, expected)


@pytest.mark.parametrize("offset", [0, -0.5, -100], ids=["half awake", "few awake", "none"])
@pytest.mark.parametrize("pull", [0.2, 30], ids=["near", "far"])
def test_a_shortlist_matches_reference(offset, pull):
    """A far target takes the outputs out of the ball in which the first list holds."""
    drive, weights, biases, states = problem([700, 10], 6)
    drive, target = drive / 4 + offset, pull * torch.randn(6, 10)
    weights[0] *= 3
    drive[5, 600] = math.nan
    for steps in (4, 5, 12):
        ours, theirs = copy.deepcopy(states), copy.deepcopy(states)
        rest = target, 0.5, Dynamics(steps, -1, 1, True, False)
        ops.relax(drive, weights, biases, ours, *rest)
        reference.relax(drive, weights, biases, theirs, *rest)
        torch.testing.assert_close(ours[1], theirs[1], atol=1e-4, rtol=1e-5, equal_nan=True)


@given(
    st.lists(widths, min_size=2, max_size=4),
    st.sampled_from(
        [Memristor.preset("ideal"), Memristor.preset("tbfe", spread=0.1, cycle_noise=0.1)]
    ),
    st.sampled_from(["accumulate", "stochastic", "threshold", "verify"]),
    st.booleans(),
)
@example([16, 131, 65, 65], Memristor.preset("ideal"), "accumulate", True)
def test_training_matches_reference(sizes, memristor, policy, centred):
    torch.manual_seed(1)
    network = HopfieldNetwork(sizes, memristor=memristor, programming=policy, init_scale=0.1)
    ours = EqProp(network, estimator="centred" if centred else "random-sign", nudge=0.3)
    theirs, data = (
        copy.deepcopy(ours),
        (torch.randn(11, sizes[0]).relu(), torch.rand(11, sizes[-1])),
    )
    with reference_only():
        expected = theirs.train_sgd(*data, batch_size=4, rate=0.02)
    got = ours.train_sgd(*data, batch_size=4, rate=0.02)
    torch.testing.assert_close(got, expected, atol=1e-4, rtol=0)
    for a, b in zip(network.layers, theirs.network.layers, strict=True):
        # Rounding may put the odd request on the other side of a gate.
        differs = (a.crossbar.weight() - b.crossbar.weight()).abs() > 1e-5
        assert differs.float().mean() < 1e-3
        assert (a.crossbar.pulses != b.crossbar.pulses).float().mean() < 1e-3
        torch.testing.assert_close(a.bias, b.bias, atol=1e-4, rtol=0)


def test_results_do_not_depend_on_the_thread_count():
    def run():
        torch.manual_seed(0)
        memristor = Memristor.preset("tbfe", spread=0.1, cycle_noise=0.2)
        network = HopfieldNetwork([50, 400, 140, 7], memristor=memristor, programming="stochastic")
        x = torch.rand(150, 50)
        EqProp(network).train_sgd(x, torch.rand(150, 7), batch_size=13, rate=0.05)
        network.layers[0].crossbar.program(torch.randn(400, 50) / 50)
        network.layers[0].refresh()
        return network.state_dict() | {"output": network(x)}

    states = []
    for threads in (1, 2, 3):
        with with_threads(threads):
            states.append(run())
        assert_same_state(states[0], states[-1])


def test_opcheck():
    network = HopfieldNetwork([5, 9, 3])
    x, target, nudges = torch.rand(11, 5), torch.rand(11, 3), torch.tensor([[0.3, -0.3]] * 3)
    crossbars = joined([layer.crossbar.state() for layer in network.layers])
    biases = [layer.bias.detach() for layer in network.layers]
    dynamics = numbers(network.dynamics(Solver(steps=1)))  # which leaves residuals to compare
    drive, *_, states = stack = problem([9, 3], 11)
    circuit = torch.ones(9), [torch.rand(3, 9)]
    read = [torch.rand(3, 9), torch.rand(3), torch.rand(9)], [7.0, 0, 7, 0, 0.1, 1], [5, 6]
    calls = {
        native.project: (x, torch.randn(9, 5), torch.randn(9)),
        native.relax: (*stack, target, 0.1, dynamics),
        native.relax_analog: (*stack, target, 0.1, dynamics, *read),
        native.relax_resistive: (drive, *circuit, states, None, 0, 1, dynamics),
        native.train_eqprop: (
            *(x, target, nudges, 4, [0.02] * 2, dynamics, dynamics),
            *(*crossbars, biases, [], [0, 0]),
        ),
    }
    for op, arguments in calls.items():
        torch.library.opcheck(op.default, arguments)


def test_mismatched_layers_raise():
    drive, weights, biases, states = problem([9, 3], 2)
    dynamics = numbers(Dynamics(1, -1, 0.5, True, False))
    with pytest.raises(RuntimeError, match="wrong shape"):
        native.relax(drive, [weights[0].T.contiguous()], biases, states, None, 0, dynamics)
    with pytest.raises(RuntimeError, match="needs a weight"):
        native.relax(drive, [], [], states, None, 0, dynamics)
