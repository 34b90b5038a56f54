"""The native `program` against its reference."""

import copy

import pytest
import torch
from helpers import assert_same_state, needs_kernels
from hypothesis import given, settings
from hypothesis import strategies as st

from memtorch_eqprop import Memristor, Programming, reference_only
from memtorch_eqprop.crossbar import Crossbar
from memtorch_eqprop.ops.library import native

pytestmark = needs_kernels


def often_zero(*values):
    return st.sampled_from([0, 0, *values])


memristors = st.builds(
    Memristor.preset,
    st.sampled_from(["tbfe", "feox"]),
    levels=st.sampled_from([2, 16, 31, None]),
    spread=often_zero(0.1, 0.5),
    threshold_spread=often_zero(0.2),
    cycle_noise=often_zero(0.3),
    range_noise=often_zero(0.03),
    g_min_spread=st.sampled_from([None, 0.3]),
    nonlinearity_up=often_zero(3, -2),
    nonlinearity_down=often_zero(5),
    asymmetry=often_zero(-0.3),
    stuck_low=often_zero(0.2),
    stuck_high=often_zero(0.1),
)
programmings = st.builds(
    Programming,
    st.sampled_from(["accumulate", "stochastic", "threshold", "verify"]),
    pair=st.sampled_from(["one", "both"]),
    recover=st.booleans(),
    by_sign=st.booleans(),
    threshold=st.sampled_from([0.1, 1.5]),
    tries=st.sampled_from([3, 12]),
)


def arguments(crossbar, request):
    return [request, *crossbar.state().arguments()]


tabled = st.builds(
    Memristor.preset,
    st.just("tbfe"),
    curve_up=st.sampled_from([(0, 1), (0, 0.1, 0.7, 1), tuple((n / 32) ** 2 for n in range(33))]),
    curve_down=st.sampled_from([None, (0, 0.5, 0.6, 0.61, 1)]),
    spread=often_zero(0.1),
    cycle_noise=often_zero(0.3),
)
linear = st.builds(
    Memristor.preset,
    st.sampled_from(["tbfe", "feox"]),
    spread=often_zero(0.1, 0.5),
    g_max_spread=st.sampled_from([None, 0.05]),
)


@settings(max_examples=160)
@given(
    memristors | linear | tabled,
    programmings,
    st.sampled_from([1, 15, 130, 4100]),
    st.sampled_from([0.02, 0.6]),
)
def test_matches_reference(memristor, programming, size, scale):
    torch.manual_seed(size)
    ours = Crossbar(torch.randn(size) / 2, memristor, programming)
    for _ in range(5):
        theirs, request = copy.deepcopy(ours), scale * torch.randn(size)
        with reference_only():
            theirs.program(request)
        ours.program(request)
        assert torch.equal(ours.pulses, theirs.pulses)
        for name in ("g_pos", "g_neg"):
            torch.testing.assert_close(
                getattr(ours, name), getattr(theirs, name), rtol=1e-6, atol=0
            )
        torch.testing.assert_close(ours.remainder, theirs.remainder)


@given(memristors | st.just("ideal"), st.sampled_from([1, 130, 9000]), st.floats(0, 1))
def test_a_read_gives_the_weights_and_sees_any_one_edit(memristor, size, place):
    crossbar = Crossbar(torch.rand(size) - 0.5, memristor)
    parameter = crossbar.weight()
    weight, same = crossbar.sensed_beside(parameter)
    assert same and weight.equal(parameter)
    parameter[round(place * (size - 1))] += 1e-6
    assert not crossbar.sensed_beside(parameter)[1]


def test_opcheck():
    crossbar = Crossbar(torch.zeros(5, 7))
    torch.library.opcheck(
        native.read.default, (crossbar.g_pos, crossbar.g_neg, 2.0, torch.ones(5, 7))
    )
    torch.library.opcheck(native.program.default, tuple(arguments(crossbar, torch.randn(5, 7))))
    torch.library.opcheck(
        native.follow.default, (torch.randn(5, 7), *arguments(crossbar, crossbar.baseline))
    )


@given(memristors | linear | st.just("ideal"), programmings, st.sampled_from([1, 130, 9000]))
def test_following_a_parameter_is_programming_its_change(memristor, programming, size):
    ours = Crossbar(torch.randn(size) / 2, memristor, programming)
    theirs, weight = copy.deepcopy(ours), ours.baseline + 0.05 * torch.randn(size)
    theirs.program(weight - theirs.baseline)
    theirs.show(shown := weight.clone())
    for _ in range(2):  # the second has nothing to write
        ours.follow(weight)
        assert_same_state(ours.state_dict(), theirs.state_dict())
        assert weight.equal(shown)


@pytest.mark.parametrize("policy", ["accumulate", "stochastic", "threshold", "verify"])
def test_the_kernel_itself_keeps_nan_from_the_devices(policy):
    crossbar = Crossbar(torch.zeros(3), programming=policy)
    before = crossbar.g_pos.clone()
    native.program(*arguments(crossbar, torch.tensor([torch.nan, torch.inf, -torch.inf])))
    assert torch.equal(crossbar.g_pos, before)
    assert not crossbar.pulses.any() and not crossbar.remainder.any()


@pytest.mark.parametrize(
    ("position", "wrong"),
    [
        (0, torch.zeros(4, 5)),
        (0, torch.zeros(4, 4).T),
        (2, torch.zeros(4, 4, dtype=torch.float64)),
        (4, torch.zeros(4, 4, dtype=torch.int32)),
        (5, torch.zeros(3, dtype=torch.int64)),
        (6, [1.0]),
    ],
)
def test_wrong_arguments_raise(position, wrong):
    given = arguments(Crossbar(torch.zeros(4, 4)), torch.zeros(4, 4))
    flat = [given[0], *given[1], *given[2:]]
    flat[position] = wrong
    with pytest.raises(RuntimeError, match=r"must|wrong"):
        native.program(flat[0], flat[1:6], *flat[6:])
