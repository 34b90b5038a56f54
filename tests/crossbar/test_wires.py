"""The wire model against Kirchhoff's laws, and those against a circuit simulator."""

import shutil

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.circuit import ngspice, nodal, relative_error
from memtorch_eqprop import MemristiveLinear, Reading
from memtorch_eqprop.ops.wires import LIGHT_LOSS, through_wires


@given(st.integers(1, 24), st.integers(1, 24), st.floats(-3, 2), st.sampled_from([0, 0.9]))
def test_the_model_is_within_its_bound_of_the_nodal_solution(outputs, inputs, decades, floor):
    g = 1e-3 * (floor + (1 - floor) * torch.rand(outputs, inputs, dtype=torch.float64))
    loss = 10**decades
    ohms = loss / (1e-3 * (outputs**2 + inputs**2) / 2)
    error = relative_error(through_wires(g, 24, ohms, 1e-3).numpy(), nodal(g.numpy(), ohms))
    assert error < (0.005 if loss <= LIGHT_LOSS else 1e-9)


def test_one_cell_is_three_resistors_in_series():
    assert nodal(np.array([[1 / 50]]), 5.0).item() == pytest.approx(1 / 60)


def test_a_layer_is_cut_into_tiles_each_with_its_own_wires():
    layer = MemristiveLinear(
        7, 5, False, memristor="feox", reading=Reading(tile=4, wire_resistance=30)
    )
    c, expected = layer.crossbar, np.zeros((5, 7))
    for rows in (slice(4), slice(4, 5)):
        for columns in (slice(4), slice(4, 7)):
            g_pos, g_neg = (
                nodal(g[rows, columns].double().numpy(), 30) for g in (c.g_pos, c.g_neg)
            )
            expected[rows, columns] = c.gain * (g_pos - g_neg)
    with torch.no_grad():
        np.testing.assert_allclose(layer(torch.eye(7)).T, expected, atol=1e-5)
        c.g_pos.copy_(c.g_neg)  # the solution is kept only while the conductances are
        assert not layer(torch.eye(7)).any()


@pytest.mark.skipif(not shutil.which("ngspice"), reason="install ngspice")
def test_the_nodal_solution_matches_ngspice():
    random = np.random.default_rng(0)
    g, volts = random.uniform(1.5e-3, 4.5e-3, (6, 8)), random.uniform(-0.1, 0.1, 8)
    currents = ngspice(g, 10, volts)
    assert relative_error(currents, nodal(g, 10) @ volts) < 1e-9
    assert relative_error(currents, g @ volts) > 0.1
