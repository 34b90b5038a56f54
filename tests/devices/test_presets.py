"""Each measured preset gives the curve of its source, through the crossbar that recipes use."""

import dataclasses
import math

import numpy as np
import pytest
import torch

from memtorch_eqprop import EqProp, HopfieldNetwork, Memristor, Programming
from memtorch_eqprop.cli.main import main
from memtorch_eqprop.crossbar import Crossbar
from memtorch_eqprop.devices.presets import CATALOGUE
from memtorch_eqprop.ops import kernels
from memtorch_eqprop.ops.library import KERNELS

pytestmark = pytest.mark.filterwarnings("error")
ONE_PULSE = Programming("threshold", by_sign=True, pair="both", recover=False)
# NeuroSim V3.0: the pulses, the normalised A of each label, R_on, the on/off ratio and the noise.
TABULATED = {
    "ag-asi": (97, 0.499181, -0.200303, 26e6, 12.5, 0.035),
    "taox-hfox": (128, 31.566827, -1.997332, 100e3, 10, 0.037),
    "pcmo": (50, 0.300644, -0.100251, 23e6, 6.84, 0.01),
    "alox-hfo2": (40, 0.629249, -2.063266, 16.9e3, 4.43, 0.05),
    "gst-pcm": (100, 12.625807, 0.499181, 4.71e3, 19.8, 0.015),
    "epiram": (64, 2.519877, -2.519877, 81e3, 50.2, 0.02),
    "hzo-fefet": (32, 0.702081, 0.848677, 559.28e3, 45, 0.005),
}
# aihwkit: the ends of the weight, and its step up and down at a weight w.
FITTED = {
    "li-ecram": (
        (-0.8276, 1.1724),
        lambda w: 0.002 * (1 - 0.1153 * w / 1.1724),
        lambda w: 0.002 * (1 + 0.5085 * w / 0.8276),
    ),
    "hfo2-reram": (
        (-1, 1),
        lambda w: 0.00135 * (1 + 1.18445 * math.exp(-2.5 * (w + 1))),
        lambda w: 0.00135 * (1 - 0.259359) * (1 + 0.081404 * math.exp(2.5 * (w + 1))),
    ),
}


def crossing(name, pulses):
    """The conductances of a noiseless device that goes up, and of one that goes down."""
    crossbar = Crossbar(
        torch.zeros(1), Memristor.preset(name, cycle_noise=0, range_noise=0), ONE_PULSE
    )
    crossbar.switch(torch.tensor([[False], [True]]))
    course = []
    for _ in range(pulses + 1):
        course.append([crossbar.g_pos.item(), crossbar.g_neg.item()])
        crossbar.program(torch.ones(1))
    return np.array(course).T


@pytest.mark.parametrize("name", TABULATED)
def test_a_tabulated_device_follows_neurosims_formula(name):
    pulses, a_up, a_down, r_on, ratio, _ = TABULATED[name]
    low, high, position = 1 / (r_on * ratio), 1 / r_on, np.linspace(0, 1, pulses + 1)
    for got, a, at in zip(
        crossing(name, pulses), (a_up, a_down), (position, position[::-1]), strict=True
    ):
        wanted = low + (high - low) * (1 - np.exp(-at / a)) / (1 - np.exp(-1 / a))
        assert np.abs(got - wanted).max() < 0.002 * (high - low)


@pytest.mark.parametrize("name", TABULATED)
@pytest.mark.parametrize("burst", [1, 4])
def test_its_noise_is_that_share_of_the_range_for_each_pulse(name, burst):
    device = Memristor.preset(name)
    crossbar = Crossbar(torch.zeros(20_000), device, Programming(pair="both", recover=False))
    crossbar.program(torch.full((20_000,), 2 * burst / device.steps))
    deviation = float(crossbar.g_pos.std()) / (device.g_max - device.g_min)
    assert deviation == pytest.approx(TABULATED[name][-1] * burst**0.5, rel=0.03)


@pytest.mark.parametrize("name", FITTED)
def test_a_fitted_device_follows_aihwkits_steps(name):
    (low, high), up, down = FITTED[name]
    rising, falling, device = [low], [high], Memristor.preset(name)
    for _ in range(1300):
        rising.append(min(rising[-1] + up(rising[-1]), high))
        falling.append(max(falling[-1] - down(falling[-1]), low))
    got = (crossing(name, 1300) - device.g_min) / (device.g_max - device.g_min)
    misses = np.abs(got - (np.array([rising, falling]) - low) / (high - low))
    assert (
        misses.max() < 0.03 and misses.mean() < 0.002
    )  # a table cuts the corner of the first reset


def test_each_end_of_the_range_has_its_own_spread():
    device = Memristor.preset("tbfe", range_spread=0.05, g_min_spread=0.2)
    for model, spreads in [
        (device, (0.2, 0.05)),
        (dataclasses.replace(device, g_max_spread=0, range_spread=None), (0.2, 0)),
    ]:
        drawn = Crossbar(torch.zeros(9), model).devices(torch.arange(20_000))
        found = [float(end.std() / end.mean()) for end in (drawn.low, drawn.high)]
        assert found == pytest.approx(spreads, rel=0.03, abs=1e-9)


@pytest.mark.skipif(KERNELS.name == "reference", reason=KERNELS.reason)
@pytest.mark.parametrize("name", [name for name, own in CATALOGUE.items() if own.for_training])
def test_every_preset_trains_on_the_fused_kernel_and_survives_its_file(name, tmp_path):
    rule, x = EqProp(HopfieldNetwork([4, 16, 4], memristor=name)), torch.rand(400, 4)
    with kernels.watching() as paths:
        errors = [(rule.train_sgd(x, x, batch_size=8, rate=0.1)[0] - x).norm() for _ in range(3)]
    assert not paths.reasons and errors[-1] < errors[0]
    Memristor.preset(name).save(tmp_path / "device.yaml")
    assert Memristor.load(tmp_path / "device.yaml") == Memristor.preset(name)


def test_the_command_lists_each_with_its_source(capsys, tmp_path):
    main(["devices", f"--plot={tmp_path / 'curves.png'}"])
    printed = capsys.readouterr().out
    assert [line.split()[0] for line in printed.splitlines() if line[:1].islower()] == list(
        CATALOGUE
    )
    assert printed.count("Source:") == printed.count("Assumed:") == len(CATALOGUE) - 1
    assert (tmp_path / "curves.png").stat().st_size > 10_000
