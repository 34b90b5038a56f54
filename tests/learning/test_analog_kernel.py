"""The kernels for noisy, converted and metered reads, against their definitions."""

import copy
import dataclasses

import pytest
import torch
from helpers import assert_same_state, needs_kernels, with_threads
from hypothesis import given
from hypothesis import strategies as st

from memtorch_eqprop import (
    EqProp,
    HopfieldNetwork,
    MemristiveLinear,
    Memristor,
    Reading,
    Solver,
    reference_only,
)
from memtorch_eqprop.crossbar import Crossbar
from memtorch_eqprop.ops import kernels

pytestmark = [needs_kernels, pytest.mark.filterwarnings("ignore:.*(tile has no effect|settle)")]
NOISY = Memristor.preset("tbfe", spread=0.1, read_noise=0.02)
FINE = Reading(input_bits=20, output_bits=20, voltage=0.1)  # whose rounding hides no fault


@given(
    shape=st.tuples(st.integers(1, 40), st.integers(1, 40)),
    bits=st.tuples(*[st.sampled_from([None, 3, 8])] * 2),
    ranges=st.tuples(*[st.sampled_from([None, 0.7])] * 2),
    tile=st.sampled_from([None, 7]),
    noise=st.sampled_from([0, 0.05]),
)
@torch.no_grad()
def test_a_layers_read_is_its_definition(shape, bits, ranges, tile, noise):
    torch.manual_seed(0)
    reading = Reading(
        input_bits=bits[0],
        output_bits=bits[1],
        input_range=ranges[0],
        output_range=ranges[1],
        tile=tile,
        voltage=0.2,
    )
    ours = MemristiveLinear(
        *shape, memristor=dataclasses.replace(NOISY, read_noise=noise), reading=reading
    )
    theirs, x = copy.deepcopy(ours), torch.randn(2, 5, shape[0])
    x[0, 0] = 0
    with kernels.watching() as paths:
        found = ours(x)
    with reference_only():
        wanted = theirs(x)
    # Now and then a value lies on the edge between two of a converter's levels.
    assert not paths.reasons and ((found - wanted).abs() > 1e-5).float().mean() < 0.02
    assert ours.crossbar.read_energy / theirs.crossbar.read_energy == pytest.approx(1, rel=1e-4)


def trained(rule, x, y):
    return rule.train_sgd(x, y, batch_size=6, rate=0.3)[0]


@pytest.mark.parametrize(
    ("sizes", "options", "estimator"),
    [
        ([20, 150, 4], {}, "centred"),
        ([9, 3], {"clip_output": True}, "one-sided"),
        ([20, 60, 140, 12], {"solver": Solver("euler", steps=9)}, "centred"),
        ([20, 30, 4], {"programming": "pulse-trains"}, "random-sign"),
        (
            [20, 30, 4],
            {"reading": dataclasses.replace(FINE, input_range=0.5, output_range=0.4)},
            "centred",
        ),
    ],
)
def test_fused_eqprop_meets_the_same_noise_and_energy_as_the_general_path(
    sizes, options, estimator
):
    network = HopfieldNetwork(sizes, memristor=NOISY, **{"reading": FINE} | options)
    ours = EqProp(network, estimator=estimator, nudged_steps=3)
    theirs, x, y = copy.deepcopy(ours), torch.rand(17, sizes[0]), torch.rand(17, sizes[-1])
    with kernels.watching() as paths:
        found = trained(ours, x, y)
    with reference_only():
        torch.testing.assert_close(found[:6], trained(theirs, x, y)[:6], atol=1e-4, rtol=0)
    assert not paths.reasons
    for a, b in zip(ours.network.layers, theirs.network.layers, strict=True):
        torch.testing.assert_close(a.bias, b.bias, atol=1e-3, rtol=0)
        a, b = a.crossbar, b.crossbar
        assert a.pulses.any() and (a.pulses != b.pulses).float().mean() < 0.02
        assert a.reads == b.reads and a.read_energy / b.read_energy == pytest.approx(1, rel=1e-3)


def test_coarse_converters_and_a_tolerance_agree_in_their_statistics():
    reading, solver = Reading(input_bits=4, output_bits=5), Solver(steps=12, tolerance=1e-4)
    ours = EqProp(HopfieldNetwork([20, 40, 5], memristor=NOISY, reading=reading, solver=solver))
    theirs, x = copy.deepcopy(ours), torch.rand(1, 20).expand(600, -1)
    found = ours.train_sgd(x, x[:, :5], batch_size=200, rate=0)[0]
    with reference_only():
        wanted = theirs.train_sgd(x, x[:, :5], batch_size=200, rate=0)[0]
    assert wanted.std(0).min() > 0
    torch.testing.assert_close(found.std(0), wanted.std(0), rtol=0.1, atol=0)
    torch.testing.assert_close(found.mean(0), wanted.mean(0), atol=2e-3, rtol=0)


def test_threads_and_a_reload_change_no_bit():
    def make():
        return EqProp(
            HopfieldNetwork(
                [30, 300, 4],
                memristor=NOISY,
                reading=Reading(input_bits=6, output_bits=6, voltage=0.1),
            )
        )

    whole, resumed, x, y = make(), make(), torch.rand(2, 24, 30), torch.rand(2, 24, 4)
    part = copy.deepcopy(whole)
    with with_threads(1):
        trained(whole, x[0], y[0]), trained(whole, x[1], y[1])
    with with_threads(3):
        trained(part, x[0], y[0])
        resumed.load_state_dict(part.state_dict())
        trained(resumed, x[1], y[1])
    assert_same_state(resumed.state_dict(), whole.state_dict())


@pytest.mark.parametrize("changes", [{}, {"spread": 0.3}, {"levels": 1000}])
def test_verifying_in_leaps_sends_the_pulses_of_single_tries(changes):
    ours = Crossbar(torch.zeros(20, 20), Memristor.preset("tbfe", **changes))
    theirs = copy.deepcopy(ours)
    for weight in 2 * torch.rand(2, 20, 20) - 1:
        ours.set_weight(weight)
        with reference_only():
            theirs.set_weight(weight)
    assert ours.pulses.equal(theirs.pulses)
    torch.testing.assert_close(ours.weight(), theirs.weight(), atol=1e-5, rtol=0)
