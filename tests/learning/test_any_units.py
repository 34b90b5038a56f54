"""The defaults of Tiki-Taka and its relatives suit any device, any units and any batch."""

import copy

import pytest
import torch
from helpers import assert_same_state, needs_kernels
from hypothesis import given, settings
from hypothesis import strategies as st

from memtorch_eqprop import (
    EqProp,
    HopfieldNetwork,
    MemristiveLinear,
    Memristor,
    Reading,
    in_situ,
    reference_only,
)
from memtorch_eqprop.crossbar import Agad, Crossbar, Products, TikiTaka, TikiTakaV2
from memtorch_eqprop.ops import kernels

each_kind = pytest.mark.parametrize("kind", [TikiTaka, TikiTakaV2, Agad])


def error_left(device, scheme, batch=16, size=0.35):
    """Returns the share of a linear map's power that 200 steps of SGD leave unlearnt."""
    torch.manual_seed(0)
    wanted, crossbar = (
        size * (2 * torch.rand(4, 16) - 1),
        Crossbar(torch.zeros(4, 16), device, scheme),
    )
    for x in torch.randn(200, batch, 16):
        crossbar.program(Products(0.01 / batch * x @ (wanted - crossbar.weight()).T, x))
    return float((crossbar.weight() - wanted).square().sum() / wanted.square().sum())


@needs_kernels
@each_kind
@settings(max_examples=5)
@given(levels=st.none() | st.integers(130, 65536), preset=st.sampled_from(["pcmo", "li-ecram"]))
def test_a_finer_device_learns_no_worse(kind, levels, preset):
    coarse, fine = (Memristor.preset(preset, levels=n, range_noise=0) for n in (51, levels))
    assert error_left(fine, kind()) < min(1.5 * error_left(coarse, kind()), 0.05)


@needs_kernels
@each_kind
def test_a_noisy_device_without_levels_a_coarse_one_and_a_big_batch_all_learn(kind):
    assert error_left(Memristor.preset("pcmo", levels=None), kind()) < 0.08
    assert error_left(Memristor.preset("tbfe", levels=8), kind(), size=0.7) < 0.2
    assert error_left("pcmo", kind(), batch=512) < 0.08


@each_kind
def test_coarse_presets_and_chosen_rates_are_not_adapted(kind):
    def state(device, **given):
        torch.manual_seed(0)
        crossbar = Crossbar(torch.zeros(3, 5), device, kind(**given))
        for _ in range(4):
            crossbar.program(Products(0.05 * torch.randn(64, 3), torch.randn(64, 5)))
        return crossbar.state_dict()

    for device in ("feox", "pcmo", "tbfe", "taox-hfox"):
        assert_same_state(state(device), state(device, adaptive=False))
    for chosen in ({"fast_rate": 2}, {"transfer_rate": 0.1}, {"auto_scale": False}):
        plain = state("li-ecram", **chosen)
        assert_same_state(plain, state("li-ecram", **chosen, adaptive=False))
        assert not plain["pulses"].equal(state("li-ecram", **chosen, adaptive=True)["pulses"])
    with pytest.raises(ValueError, match="adaptive must be true, false or null"):
        kind(adaptive="no")


@each_kind
@settings(max_examples=5)
@given(
    powers=st.tuples(*[st.integers(-12, 12)] * 3),
    levels=st.sampled_from([8, 51, None]),
    bits=st.sampled_from([None, 8]),
)
def test_the_same_problem_in_other_units_sends_the_same_pulses(kind, powers, levels, bits):
    def pulses(volts, output, loss):  # powers of two, which change no rounding
        torch.manual_seed(0)
        unit, device = output / volts, Memristor.preset("pcmo", levels=levels)
        reading = Reading(
            input_bits=bits, input_range=volts, output_bits=bits, output_range=4 * output
        )
        chip = {"memristor": device, "programming": kind(), "reading": reading}
        layer = MemristiveLinear(6, 2, False, max_weight=unit, init_scale=0, **chip)
        optimizer = in_situ(torch.optim.SGD(layer.parameters(), 0.5 / volts**2 / loss), layer)
        for x in torch.rand(8, 2, 6):
            optimizer.zero_grad()
            (loss * (layer(volts * x) - output * x[:, :2]).square().mean()).backward()
            optimizer.step()
        return layer.crossbar.pulses

    usual = pulses(1, 1, 1)
    assert usual.any() and usual.equal(pulses(*(2.0**power for power in powers)))


def test_calibrated_ranges_and_tiles_leave_the_transfer_alone():
    crossbar = Crossbar(
        torch.zeros(2, 3), "pcmo", "tiki-taka", Reading(input_bits=8, output_bits=8)
    )
    crossbar.set_ranges(255, 1e-3)
    crossbar.replace_devices(torch.zeros(2, 3))
    assert crossbar.reading.ranges == (255, 1e-3)
    assert crossbar.scheme.fast.reading == Reading(input_bits=8, output_bits=8)
    crossbar.reading = Reading(output_range=1e-3, tile=2)
    assert crossbar.scheme.fast.exact


@needs_kernels
@each_kind
@pytest.mark.parametrize(("levels", "batch"), [(6, 4), (None, 70), (20_000, 4)])
def test_fused_eqprop_adapts_as_the_definition_does(kind, levels, batch):
    device = Memristor.preset("li-ecram", levels=levels, cycle_noise=0)
    ours = EqProp(HopfieldNetwork([9, 7, 3], memristor=device, programming=kind(), max_weight=0.5))
    theirs, x, y = copy.deepcopy(ours), torch.rand(2 * batch, 9), torch.rand(2 * batch, 3)
    with kernels.watching() as paths:
        ours.train_sgd(x, y, batch_size=batch, rate=10)
    with reference_only():
        theirs.train_sgd(x, y, batch_size=batch, rate=10)
    assert not paths.reasons and ours.network.layers[1].crossbar.pulses.any()
    for a, b in zip(ours.modules(), theirs.modules(), strict=True):
        if isinstance(a, Crossbar):
            assert a.pulses.equal(b.pulses) and a.tally.equal(b.tally)
            torch.testing.assert_close(a.weight(), b.weight(), atol=1e-4, rtol=0)
