import math

import pytest
import torch
from helpers import needs_kernels
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from memtorch_eqprop.crossbar import Crossbar
from memtorch_eqprop.ops import recurrent as ops
from memtorch_eqprop.ops.library import native
from memtorch_eqprop.ops.reference import recurrent as reference
from memtorch_eqprop.ops.settings import Form, Settling

pytestmark = needs_kernels


def problem(samples, units):
    torch.manual_seed(units)
    return 0.4 * torch.randn(units, units) / units**0.5, *torch.rand(3, samples, units) * 2 - 1


@given(st.sampled_from(Form), st.integers(1, 9), st.integers(1, 150), st.sampled_from([0, 0.3]))
def test_relaxation_matches_reference(form, samples, units, nudge):
    weight, a, b, start = problem(samples, units)
    ours, theirs, settling = 4 * start, 4 * start, Settling(7, -1, 0.3)
    got = ops.relax_recurrent(form, weight, a, b, ours, nudge, settling)
    wanted = reference.relax_recurrent(form, weight, a, b, theirs, nudge, settling)
    torch.testing.assert_close((ours, *got), (theirs, *wanted), atol=1e-5, rtol=1e-5)


def test_the_vector_functions_hold_over_their_range():
    x = torch.cat([torch.linspace(-60, 60, 9990), 10.0 ** -torch.arange(10)]).view(-1, 100)
    nothing, one = torch.zeros(100, 100), Settling(1, -1, 1)
    state = torch.zeros_like(x)
    ops.relax_recurrent(Form.RATE, nothing, x, x, state, 0, one)
    torch.testing.assert_close(state, x.tanh(), atol=0, rtol=1e-6)
    for a, b, wanted in ((0, 1, x.cos()), (-1, 0, x.sin())):
        state, pull = x.clone(), torch.full_like(x, 1000)
        ops.relax_recurrent(Form.KURAMOTO, nothing, a * pull, b * pull, state, 1, one)
        torch.testing.assert_close((state - x) / 1000, wanted, atol=1e-6, rtol=0)


@pytest.mark.parametrize("relax", [ops.relax_recurrent, reference.relax_recurrent])
def test_a_sample_stops_by_itself_whatever_its_neighbours_do(relax):
    weight, a, b, start = problem(11, 20)
    a[3, 0], settling = math.nan, Settling(1000, 1e-3, 0.2)
    together = start * 10 ** torch.linspace(-2, 3, 11)[:, None]
    alone = together[:1].clone()
    steps, residual = relax(Form.RATE, weight, a, b, together, 0, settling)
    assert relax(Form.RATE, weight, a[:1], b[:1], alone, 0, settling)[0] == steps[0] < steps[10]
    torch.testing.assert_close(alone, together[:1], atol=1e-6, rtol=0)
    assert (residual <= 1e-3).tolist() == [i != 3 for i in range(11)] and steps[3] == 1


@pytest.mark.parametrize("oscillate", [ops.oscillate, reference.oscillate])
def test_van_der_pol_steps_match_an_ode_solver(oscillate):
    weight, x, v, _ = problem(5, 19)

    def change(_, state):
        x, v = torch.from_numpy(state).view(2, 5, 19)
        return torch.cat([v, 0.3 * (1 - x**2) * v - x + v @ weight.double().T]).flatten()

    wanted = solve_ivp(change, (0, 5), torch.cat([x, v]).flatten(), rtol=1e-8, atol=1e-8).y[:, -1]
    oscillate(weight, x, v, 0.3, 100, 0.05)
    assert torch.cat([x, v]).flatten().tolist() == pytest.approx(wanted, abs=1e-4)


def test_the_ops_are_registered_soundly_and_check_their_arguments():
    weight, a, b, state = problem(3, 5)
    crossbar, settling = Crossbar(weight).state().arguments(), [3, -1, 0.5]
    torch.library.opcheck(native.relax_recurrent, (2, weight, a, b, state, 0.1, settling))
    torch.library.opcheck(native.oscillate, (weight, a, b, 0.1, 3, 0.1))
    rest = torch.ones(5, 5), False, torch.zeros(5), 0.1, 0.1, 2.0, settling
    torch.library.opcheck(native.descend, (3, a, b, state, 2, *crossbar, *rest))
    for form, w in ((9, weight), (0, weight[:4]), (0, weight.T), (0, weight.double())):
        with pytest.raises(RuntimeError):
            native.relax_recurrent(form, w, a, b, state, 0.1, settling)
