"""Each effect of the read path against its formula."""

import csv
import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from memtorch_eqprop import MemristiveConv2d, MemristiveLinear, Memristor, Reading, export, usage
from memtorch_eqprop.crossbar import Crossbar

pytestmark = pytest.mark.filterwarnings("error")


def holding(weight, **reading):
    layer = MemristiveLinear(*weight.T.shape, False, memristor="ideal", reading=Reading(**reading))
    layer.set_weight(weight)
    return layer


@pytest.mark.parametrize("side", ["input", "output"])
@given(bits=st.integers(2, 8), limit=st.sampled_from([None, 0.5]))
def test_a_converter_has_its_levels_and_clips(side, bits, limit):
    x = torch.linspace(-1, 1, 600)
    y = holding(torch.eye(600), **{f"{side}_bits": bits, f"{side}_range": limit})(x)
    top = limit or 1
    assert len(y.unique()) == 2**bits - 1 and y.max() == top
    assert (y - x.clamp(-top, top)).abs().max() <= 1.001 * top / (2**bits - 2)


def test_each_tile_has_its_own_output_converters():
    x, options = torch.tensor([0.4, 0.0, 0.4, 0.0]), {"output_bits": 2, "output_range": 1}
    assert holding(torch.ones(1, 4), **options)(x) == 1
    assert holding(torch.ones(1, 4), tile=2, **options)(x) == 0


def test_gradients_pass_straight_through_the_converters():
    layer, x = (
        holding(torch.eye(3) / 2, input_bits=3, output_bits=3),
        torch.rand(3, requires_grad=True),
    )
    layer(x).sum().backward()
    assert x.grad.tolist() == [0.5] * 3 and layer.weight.grad.any()


def test_read_noise_is_that_of_every_device_and_leaves_them_alone():
    layer = MemristiveLinear(6, 3, False, memristor=Memristor.preset("tbfe", read_noise=0.05))
    c, x = layer.crossbar, torch.randn(6)
    before = c.weight()
    ours = layer(x.expand(20_000, 6)).detach()
    g_pos, g_neg = (g * (1 + 0.05 * torch.randn(20_000, 3, 6)) for g in (c.g_pos, c.g_neg))
    theirs = c.gain * (g_pos - g_neg) @ x
    torch.testing.assert_close(ours.mean(0), theirs.mean(0), atol=0.02, rtol=0)
    torch.testing.assert_close(ours.std(0), theirs.std(0), atol=0, rtol=0.03)
    assert c.weight().equal(before)


def test_noise_differs_between_calls_and_layers_and_repeats_between_runs():
    def run():
        torch.manual_seed(3)
        noisy = Memristor.preset("tbfe", read_noise=0.05)
        layers = [MemristiveLinear(4, 4, memristor=noisy, init_scale=0) for _ in range(2)]
        return torch.stack([layer(torch.ones(4)) for layer in 2 * layers])

    assert len(run().unique()) == 16 and run().equal(run())


def test_drift_follows_its_power_law_with_an_exponent_for_each_device():
    memristor = Memristor.preset("tbfe", drift=0.05)
    c = Crossbar(torch.rand(100, 100), memristor, reading=Reading(age=999))
    torch.testing.assert_close(c.sensed(), c.weight() * 1000**-0.05)
    c.memristor = dataclasses.replace(memristor, drift_spread=0.2)
    c.g_neg.zero_()
    exponents = (c.weight() / c.sensed()).log10() / 3
    assert (exponents.mean(), exponents.std()) == pytest.approx((0.05, 0.01), rel=0.03)


def test_another_drift_or_read_noise_keeps_the_stored_conductances():
    source = MemristiveLinear(5, 3)
    aged = MemristiveLinear(5, 3, memristor=Memristor.preset("tbfe", drift=0.1, read_noise=0.1))
    aged.load_state_dict(source.state_dict())
    assert aged.crossbar.g_pos.equal(source.crossbar.g_pos) and aged.crossbar.memristor.drift == 0.1


@pytest.mark.parametrize("policy", ["accumulate", "verify"])
def test_stuck_devices_stay_at_their_ends_and_their_partners_take_over(policy):
    m = Memristor.preset("tbfe", stuck_low=0.1, stuck_high=0.05)
    c = Crossbar(torch.zeros(100, 100), m, policy)
    stuck = c.devices(torch.arange(10_000)).stuck.view(2, 100, 100)
    assert [(stuck == end).float().mean() for end in (-1, 1)] == pytest.approx(
        [0.1, 0.05], abs=0.01
    )
    c.program(torch.full((100, 100), 20 / 127))
    g = torch.stack([c.g_pos, c.g_neg])
    assert (g[stuck == -1] == m.g_min).all() and (g[stuck == 1] == m.g_max).all()
    helped = (stuck[0] == 0) & (stuck[1] == -1)
    torch.testing.assert_close(c.weight()[helped], torch.full_like(g[0][helped], 20 / 127))


def test_read_energy_of_a_two_by_two_array_worked_out_on_paper():
    reading = Reading(voltage=0.2, input_range=1, duration=1e-6)
    layer = MemristiveLinear(2, 2, reading=reading)
    layer.crossbar.g_pos.copy_(torch.tensor([[10, 20], [30, 40]]) * 1e-6)
    layer.crossbar.g_neg.copy_(torch.tensor([[5, 5], [5, 15]]) * 1e-6)
    layer(torch.tensor([[1, -0.5], [0, 1]]))
    # The lines carry 50 and 80 uS: 0.04 x 50 + 0.01 x 80 + 0.04 x 80 = 6 uW, for 1 us.
    assert usage(layer).read_energy == pytest.approx(6e-12, rel=1e-6, abs=0)
    assert "reads 6e-12 J (leaves out drivers" in str(usage(layer))
    assert usage(MemristiveLinear(2, 2)).read_energy is None


@pytest.mark.parametrize(
    ("memristor", "reading", "words"),
    [
        ("tbfe", {"wire_resistance": 1}, "Set tile"),
        ("feox", {"voltage": 1.2}, "would program"),
        ("ideal", {"voltage": 0.1}, "ideal device"),
        ("tbfe", {"input_bits": 1}, "input_bits must be"),
        ("tbfe", {"inputbits": 4}, "Did you mean 'input_bits'"),
    ],
)
def test_impossible_readings_are_refused(memristor, reading, words):
    with pytest.raises(ValueError, match=words):
        MemristiveLinear(2, 2, memristor=memristor, reading=reading)


def test_an_export_rebuilds_the_weights_and_the_pulse_count(tmp_path):
    masked = MemristiveLinear(3, 3, mask=~torch.eye(3).bool())
    model = torch.nn.ModuleDict({"=conv": MemristiveConv2d(2, 3, 2), "masked": masked})
    model["=conv"].set_weight(torch.rand(3, 2, 2, 2))
    weight = model["=conv"].crossbar.weight().flatten(1)
    export(model, tmp_path / "chip.npz")
    arrays = np.load(tmp_path / "chip.npz")
    difference = arrays["=conv/g_pos"] - arrays["=conv/g_neg"]
    np.testing.assert_allclose(arrays["=conv/gain"] * difference, weight, rtol=1e-6)

    export(model, tmp_path / "chip.csv")
    rows = list(csv.DictReader((tmp_path / "chip.csv").read_text().splitlines()))
    assert [row["layer"] for row in rows] == 24 * ["'=conv"] + 6 * ["masked"]
    assert sum(int(r["pulses_pos"]) + int(r["pulses_neg"]) for r in rows) == usage(model).pulses > 0
    for r in rows[:24]:
        held = float(r["gain"]) * (float(r["g_pos"]) - float(r["g_neg"]))
        assert held == pytest.approx(weight[int(r["output"]), int(r["input"])].item(), abs=1e-5)
    with pytest.raises(ValueError, match=r"\.csv, \.npz or \.cir"):
        export(model, tmp_path / "chip.txt")
