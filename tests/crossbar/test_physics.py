"""What pulses do to the devices, against the formulas."""

import dataclasses
import math

import pytest
import torch
from helpers import step_of

from memtorch_eqprop import Memristor, Programming, usage
from memtorch_eqprop.crossbar import Crossbar
from memtorch_eqprop.crossbar.cost.usage import survey

BLIND = Programming("threshold", pair="both", by_sign=True, recover=False)


def pulsed(memristor, size=1, start=0.0):
    """A crossbar whose `program(sign)` sends each device exactly one pulse."""
    return Crossbar(torch.full((size,), start), memristor, BLIND)


@pytest.mark.parametrize(("up", "down"), [(3, 6), (-2, 0.5)])
def test_ramps_follow_the_exponential_curve(up, down):
    m = Memristor.preset("feox", nonlinearity_up=up, nonlinearity_down=down)
    crossbar, span = pulsed(m, start=-1.0), m.g_max - m.g_min
    for p in range(1, 16):
        crossbar.program(torch.ones(1))
        rise, fall = ((1 - math.exp(-v * p / 15)) / (1 - math.exp(-v)) for v in (up, down))
        assert crossbar.g_pos.item() == pytest.approx(m.g_min + span * rise, rel=1e-5)
        assert crossbar.g_neg.item() == pytest.approx(m.g_max - span * fall, rel=1e-5)


def test_asymmetry_lengthens_one_step_and_shortens_the_other():
    crossbar = pulsed(Memristor.preset("feox", asymmetry=0.5), start=-1.0)
    crossbar.program(torch.ones(1))
    assert (crossbar.g_pos.item(), crossbar.g_neg.item()) == pytest.approx((1.8e-3, 4.4e-3))


@pytest.mark.parametrize(
    ("name", "changes", "moves"),
    [
        ("feox", {}, (1, -1)),
        ("feox", {"set_voltage": 0.9}, (0, -1)),
        ("feox", {"reset_voltage": -0.9}, (1, 0)),
        ("tbfe", {}, (1, -1)),
        ("tbfe", {"set_voltage": -3.3, "reset_voltage": -5.5}, (1, -1)),
        ("tbfe", {"set_voltage": 3.0}, (0, -1)),
        ("tbfe", {"reset_voltage": 5.4}, (1, 1)),
        ("tbfe", {"set_voltage": 6.0}, (-1, -1)),
    ],
)
def test_thresholds_decide_what_a_pulse_does(name, changes, moves):
    crossbar = pulsed(Memristor.preset(name, **changes))
    before = torch.cat([crossbar.g_pos, crossbar.g_neg])
    crossbar.program(torch.ones(1))
    assert (torch.cat([crossbar.g_pos, crossbar.g_neg]) - before).sign().tolist() == list(moves)
    assert usage(crossbar).pulses == 2


def test_threshold_spread_defeats_pulses_without_a_margin():
    def obedient(**voltages):
        crossbar = pulsed(Memristor.preset("tbfe", threshold_spread=0.05, **voltages), 40_000)
        g_pos, g_neg = crossbar.g_pos.clone(), crossbar.g_neg.clone()
        crossbar.program(torch.ones(40_000))
        return float((crossbar.g_pos > g_pos).float().mean()), float(
            (crossbar.g_neg < g_neg).float().mean()
        )

    above_set = (1 + math.erf((3.3 / 3.1 - 1) / 0.05 / 2**0.5)) / 2
    assert obedient() == pytest.approx((above_set, 0.5), abs=0.01)
    assert min(obedient(set_voltage=4.0, reset_voltage=7.0)) > 0.999


def test_range_spread_scatters_both_ends():
    crossbar = pulsed(Memristor.preset("tbfe", range_spread=0.1), 20_000, start=9.0)
    for g, nominal in ((crossbar.g_pos, 69.5e-6), (crossbar.g_neg, 2.1e-6)):
        assert (g.mean() / nominal, g.std() / nominal) == pytest.approx((1, 0.1), abs=0.003)
    assert survey(crossbar)[1] == 1


@pytest.mark.parametrize(("source", "repeats"), [("step_spread", 1), ("cycle_noise", 0)])
def test_step_spread_belongs_to_the_device_and_cycle_noise_to_the_pulse(source, repeats):
    crossbar, steps = pulsed(Memristor.preset("tbfe", **{source: 0.1}), 20_000), []
    for _ in range(2):
        before = crossbar.g_pos.clone()
        crossbar.program(torch.ones(20_000))
        steps.append((crossbar.g_pos - before) / (67.4e-6 / 127))
    assert (steps[0].mean(), steps[0].std()) == pytest.approx((1, 0.1), abs=0.003)
    assert torch.corrcoef(torch.stack(steps))[0, 1] == pytest.approx(repeats, abs=0.03)


@pytest.mark.parametrize("policy", ["accumulate", "stochastic", "threshold", "verify"])
def test_a_device_of_n_levels_shows_at_most_n(policy):
    crossbar, seen = Crossbar(torch.randn(200), "feox", policy), set()
    for _ in range(100):
        crossbar.program(torch.randn(200) * 3 * step_of(crossbar))
        seen |= {*crossbar.g_pos.tolist(), *crossbar.g_neg.tolist()}
    assert len(seen) == 16


def test_a_continuous_device_is_exact_within_its_bounds():
    crossbar = Crossbar(torch.zeros(3), Memristor.preset("feox", levels=None))
    crossbar.program(torch.tensor([1e-4, -0.7321, 3.0]))
    assert crossbar.weight().tolist() == pytest.approx([1e-4, -0.7321, 1.0], abs=1e-6)


def test_energy_of_a_two_by_two_array_worked_out_on_paper():
    """3 + 1 + 0 + 2 steps are 6 pulses, or 12 with both devices pulsed."""
    steps = torch.tensor([[3.0, -1.0], [0.0, 2.0]])
    one = Crossbar(torch.zeros(2, 2), "tbfe")
    one.program(steps * step_of(one))
    assert dataclasses.astuple(usage(one)) == pytest.approx((6, 6 * 0.077e-6, 6 * 100e-6, None))
    both = Crossbar(torch.zeros(2, 2), "feox", Programming(pair="both"))
    both.program(steps * 2 * step_of(both))
    assert (usage(both).pulses, usage(both).energy) == pytest.approx(
        (12, 12 * 1.6**2 * 3e-3 * 1e-5)
    )
    assert "reads not counted" in str(usage(one))


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *{
            **{"g_min": 1e-3, "g_max": 5e-3, "levels": 20, "set_threshold": 1.7},
            **{"reset_threshold": -1.7, "set_voltage": 0.5, "reset_voltage": -0.5},
            **{"pulse_width": 1.0, "pulse_energy": 1.0, "nonlinearity_up": 1.0},
            **{"nonlinearity_down": 1.0, "asymmetry": 0.1, "spread": 0.1, "range_spread": 0.1},
            **{"step_spread": 0.1, "threshold_spread": 0.5, "cycle_noise": 0.1},
            **{"policy": "verify", "pair": "both", "recover": False, "threshold": 2.0},
            **{"by_sign": True, "tolerance": 3.0, "tries": 1},
        }.items()
    ],
)
def test_no_option_is_dead(field, value):
    def outcome(*records):
        torch.manual_seed(0)
        crossbar = Crossbar(torch.zeros(50), *records)
        for _ in range(20):
            crossbar.program(torch.randn(50) / 4)
        crossbar.set_weight(torch.zeros(50))
        return crossbar.g_pos.tolist(), usage(crossbar)

    usual = Memristor.preset("feox"), Programming("threshold")
    changed = [dataclasses.replace(r, **{field: value}) if hasattr(r, field) else r for r in usual]
    assert outcome(*changed) != outcome(*usual)
