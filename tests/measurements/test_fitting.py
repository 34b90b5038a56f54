"""Devices with known parameters, simulated and fitted again."""

import numpy as np
import pytest

from memtorch_eqprop import Memristor
from memtorch_eqprop.measurements.comparison import simulate
from memtorch_eqprop.measurements.fitting import fit
from memtorch_eqprop.measurements.ramps import cut

S_CURVE = tuple((1 - np.cos(np.linspace(0, np.pi, 33))) / 2)


def measure(memristor, cycles, devices=1, rest=0.3):
    pulses = round((1 + rest) * (memristor.levels - 1) / (1 - abs(memristor.asymmetry)))
    g = simulate(memristor, ([1] * pulses + [-1] * pulses) * cycles, devices)
    return [ramp for d in range(devices) for ramp in cut(str(d), np.arange(len(g)), g[:, d])]


@pytest.mark.parametrize(
    "fields",
    [
        {"levels": 128},
        {"levels": 16, "nonlinearity_up": 2, "nonlinearity_down": -1},
        {"levels": 16, "nonlinearity_up": 3, "cycle_noise": 0.1},
        {"levels": 64, "g_min": 1e-7, "g_max": 1e-4, "nonlinearity_up": -3, "nonlinearity_down": 4},
        {"levels": 101, "asymmetry": 0.25, "nonlinearity_down": 2.5, "cycle_noise": 0.3},
    ],
    ids=str,
)
def test_known_devices_come_back_within_five_per_cent(fields):
    fields = {"g_min": 2e-6, "g_max": 5e-5} | fields
    cycles = 4000 // fields["levels"] if "cycle_noise" in fields else 2
    found = fit(measure(Memristor(**fields), cycles)).fields
    assert {name: found[name] for name in fields} == pytest.approx(fields, rel=0.05)
    assert all(abs(found[name]) < 0.1 for name in found.keys() - fields.keys())


def test_spread_comes_from_several_devices():
    true = Memristor(g_min=2e-6, g_max=5e-5, levels=32, range_spread=0.15, step_spread=0.08)
    found = fit(measure(true, 1, devices=400, rest=0.5)).fields
    names = ("g_min", "g_max", "levels", "range_spread", "step_spread")
    assert [found[n] for n in names] == pytest.approx([getattr(true, n) for n in names], rel=0.05)


def test_a_table_replaces_the_formula_only_where_that_fits_badly():
    true = Memristor(g_min=2e-6, g_max=5e-5, levels=65, curve_up=S_CURVE, nonlinearity_down=2)
    found = fit(measure(true, 2)).fields
    assert found["curve_up"] == pytest.approx(S_CURVE, abs=0.01)
    assert "curve_down" not in found
    assert found["nonlinearity_down"] == pytest.approx(2, rel=0.05)


def test_read_noise_is_not_taken_for_cycle_noise():
    ramps = measure(Memristor(g_min=1e-5, g_max=5e-5, levels=200), 10)
    random = np.random.default_rng(0)
    found = fit([r._replace(g=r.g * random.normal(1, 0.02, len(r.g))) for r in ramps])
    assert found.read_noise == pytest.approx(0.02, rel=0.15)
    assert found.fields["cycle_noise"] < 0.3
    assert found.fields["levels"] == pytest.approx(200, rel=0.05)
