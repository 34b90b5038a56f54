"""The schemes that send outer products: their formulas, their kernels and their state."""

import copy
import io

import pytest
import torch
from helpers import assert_same_state, needs_kernels, step_of, with_threads
from hypothesis import given
from hypothesis import strategies as st

from memtorch_eqprop import Memristor, Reading, reference_only, usage
from memtorch_eqprop.crossbar import (
    Agad,
    Crossbar,
    PotentiateOnly,
    Products,
    PulseTrains,
    TikiTaka,
    TikiTakaV2,
)
from memtorch_eqprop.ops import kernels

FINE = Memristor.preset("tbfe", levels=2001)
BENT = Memristor.preset("tbfe", levels=201, nonlinearity_up=2, nonlinearity_down=4)
ROUGH = Memristor.preset("pcmo", spread=0.2, cycle_noise=0.3, stuck_low=0.02, endurance=60)
OTHERS = [
    Memristor.preset("tbfe", abrupt_reset=True),
    Memristor.preset("tbfe", spread=0.2),
    Memristor.preset("hzo-fefet", spread=0.3, cycle_noise=0.4, asymmetry=0.2, set_overdrive=0.7),
    Memristor.preset("tbfe", curve_up=(0, 0.7, 1), nonlinearity_down=20, cycle_noise=0.1),
]
SCHEMES = {
    "trains": PulseTrains(),
    "trains on both": PulseTrains(pair="both", slots=3),
    "potentiate": PotentiateOnly(refresh_every=2, refresh_level=0.55),
    "tiki-taka": TikiTaka(lines=3, calibration_error=0.05),
    "v2": TikiTakaV2(lines=5, auto_scale=False, fast_memristor="hzo-fefet"),
    "agad": Agad(lines=4, period=2, fast_rate=3),
}
each_scheme = pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)


def requests(count, rows, columns, groups=1, size=0.15):
    return [
        Products(
            size * torch.randn(3 * groups, rows // groups), torch.randn(3 * groups, columns), groups
        )
        for _ in range(count)
    ]


def served(crossbar, asked):
    for request in asked:
        crossbar.program(request)
    return crossbar


@pytest.mark.parametrize(
    "scheme",
    [
        PulseTrains(),
        PulseTrains(pair="both"),
        PulseTrains(pair="positive"),
        PotentiateOnly(refresh_every=999),
    ],
)
@pytest.mark.parametrize("steps", [0.4, 3])
def test_pulse_trains_move_each_weight_by_the_outer_product_on_average(scheme, steps):
    crossbar = Crossbar(torch.zeros(3, 4), FINE, scheme)
    left = steps * step_of(crossbar) * torch.tensor([[1, -0.5, 0]])
    right, count = torch.tensor([[0.5, -1, 0.25, 0]]), 200
    served(crossbar, [Products(left, right)] * count)
    wanted, found = (x / step_of(crossbar) for x in (count * left.T @ right, crossbar.weight()))
    assert ((found - wanted).abs() <= 5 * wanted.abs().sqrt()).all()  # of a binomial count
    assert float(found[0, 1] / wanted[0, 1]) == pytest.approx(1, rel=0.3)
    assert crossbar.remainder.count_nonzero() == 0


def test_a_train_is_no_longer_than_its_slots():
    crossbar = Crossbar(torch.zeros(1, 1), FINE, PulseTrains(slots=7))
    crossbar.program(Products(torch.ones(1, 1), torch.ones(1, 1)))
    assert crossbar.weight().item() == pytest.approx(7 * step_of(crossbar), rel=1e-3)


@pytest.mark.parametrize("kind", [TikiTaka, TikiTakaV2])
def test_tiki_taka_passes_on_its_share_of_what_the_fast_array_holds(kind):
    """After one request R, A holds R, and n writes add n * transfer_rate * R to the weights."""
    scheme = kind(fast_rate=1, auto_scale=False, transfer_rate=0.0063, lines=2)
    crossbar = Crossbar(torch.zeros(200, 4), FINE, scheme)
    left = 20 * step_of(crossbar) * torch.tensor([[1.0, -1.0] * 100])
    first = Products(left, torch.tensor([[1.0, -1, 0, 1]]))
    served(crossbar, [first, *[first.times(0)] * 79])
    torch.testing.assert_close(crossbar.scheme.fast.weight(), first.dense(), atol=1e-5, rtol=0)
    gained = (crossbar.weight() * left.T.sign()).mean(0) / step_of(crossbar)
    assert gained.tolist() == pytest.approx([10, -10, 0, 10], abs=0.7 if kind is TikiTaka else 0.01)


def test_agad_passes_on_what_the_fast_array_has_gained_since_the_last_flip():
    """Under r steps a write, a period of 5 reads sees r (1 + 2 + 3 + 4 + 5), whatever the sign."""
    crossbar = Crossbar(
        torch.zeros(1, 2), FINE, Agad(period=5, fast_rate=1, auto_scale=False, transfer_rate=1e-3)
    )
    request = Products(torch.full((1, 1), 4 * step_of(crossbar)), torch.tensor([[1.0, -1]]))
    served(crossbar, [request] * 15)
    filtered = crossbar.scheme.memory[0, 0].tolist()
    assert filtered == pytest.approx([3 * 4 * 15e-3, -3 * 4 * 15e-3], rel=0.01)


def test_a_wrong_reference_moves_the_weights_under_v2_but_not_under_agad():
    noise = requests(400, 12, 12, size=0.002)
    noise = [request.times(sign) for request in noise for sign in (1, -1)]
    rates = {"fast_rate": 1, "transfer_rate": 0.01}
    moved = {
        name: served(Crossbar(torch.zeros(12, 12), BENT, scheme), noise).weight().abs().mean()
        for name, scheme in {
            "calibrated": TikiTakaV2(**rates),
            "wrong": TikiTakaV2(**rates, calibration_error=0.15),
            "agad": Agad(**rates),
        }.items()
    }
    assert moved["wrong"] > max(2 * moved["calibrated"], 10 * moved["agad"])


def test_potentiating_sends_no_reset_but_in_a_refresh_which_keeps_the_weight():
    device = Memristor.preset("tbfe", abrupt_reset=True)
    crossbar = Crossbar(torch.zeros(1, 1), device, PotentiateOnly(refresh_every=5))
    up = Products(torch.full((1, 1), step_of(crossbar)), torch.ones(1, 1))
    for steps in (25, -22, 25, -22):
        before = crossbar.g_pos.clone(), crossbar.g_neg.clone()
        crossbar.program(up.times(steps))
        assert crossbar.g_pos >= before[0] and crossbar.g_neg >= before[1]
    crossbar.program(up.times(0))
    assert crossbar.weight().item() == pytest.approx(6 * step_of(crossbar), rel=1e-4)
    assert crossbar.g_neg.item() == pytest.approx(device.g_min)
    assert crossbar.pulses.flatten().tolist() == [50 + 1 + 6, 44 + 1]


@needs_kernels
@each_scheme
@given(
    rows=st.integers(1, 20),
    columns=st.integers(1, 40),
    groups=st.integers(1, 2),
    device=st.sampled_from([BENT, ROUGH, *OTHERS]),
)
def test_the_kernel_equals_the_definition(scheme, rows, columns, groups, device):
    torch.manual_seed(0)
    ours = Crossbar(torch.zeros(rows * groups, columns), device, scheme, groups=groups)
    theirs, asked = copy.deepcopy(ours), requests(4, rows * groups, columns, groups)
    with kernels.watching() as paths:
        served(ours, asked)
    with reference_only():
        served(theirs, asked)
    assert not paths.reasons and ours.pulses.equal(theirs.pulses)
    found = ours.state_dict() | {"weight": ours.weight()}
    for name, wanted in (theirs.state_dict() | {"weight": theirs.weight()}).items():
        near = 1e-4 * float(wanted.abs().max()) * wanted.is_floating_point()
        torch.testing.assert_close(found[name], wanted, atol=near, rtol=0, msg=name)


@each_scheme
def test_threads_and_a_reload_change_no_bit(scheme):
    whole, asked = Crossbar(torch.zeros(150, 200), ROUGH, scheme), requests(6, 150, 200, size=0.03)
    part = copy.deepcopy(whole)
    with with_threads(1):
        served(whole, asked)
    with with_threads(3):
        torch.save(served(part, asked[:3]).state_dict(), file := io.BytesIO())
        resumed = Crossbar(torch.zeros(150, 200), ROUGH, scheme)
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        served(resumed, asked[3:])
    assert whole.pulses.any()
    assert_same_state(resumed.state_dict(), whole.state_dict())


@each_scheme
def test_nan_reaches_no_device_and_a_mask_gets_no_pulse(scheme):
    mask = torch.rand(5, 6) < 0.5
    for crossbar in (Crossbar(torch.zeros(5, 6), BENT, scheme, mask=m) for m in (None, mask)):
        before = copy.deepcopy(served(crossbar, requests(4, 5, 6)).state_dict())
        with pytest.raises(ValueError, match="NaN or infinity"):
            crossbar.program(requests(1, 5, 6)[0].times(torch.nan))
        assert_same_state(crossbar.state_dict(), before)
    assert crossbar.pulses[:, mask].any() and not crossbar.pulses[:, ~mask].any()


def test_the_fast_array_is_a_real_one_whose_pulses_and_reads_count():
    scheme = TikiTakaV2(fast_memristor="pcmo", lines=2)
    crossbar = served(Crossbar(torch.zeros(5, 6), BENT, scheme), requests(9, 5, 6))
    fast, spent = crossbar.scheme.fast, usage(crossbar)
    slow, quick = int(crossbar.pulses.sum()), int(fast.pulses.sum())
    assert fast.memristor == Memristor.preset("pcmo") and slow and quick
    assert spent.energy == pytest.approx(slow * 0.077e-6 + quick * fast.memristor.energy_per_pulse)
    assert spent.pulses == slow + quick
    assert spent.chip.training.counts["output_conversions/8_bits"] == 9 * 2 * 5


def test_the_fast_array_is_read_through_the_converters():
    plain = Crossbar(torch.zeros(5, 6), BENT, "tiki-taka-v2")
    coarse = copy.deepcopy(plain)
    coarse.reading = Reading(output_bits=2)
    asked = requests(5, 5, 6, size=0.002)
    assert not served(plain, asked).scheme.memory.equal(served(coarse, asked).scheme.memory)


@pytest.mark.filterwarnings("ignore:.*no effect")
def test_an_ideal_device_takes_a_matrix_whatever_the_scheme():
    crossbar = Crossbar(torch.zeros(2, 3), "ideal", "pulse-trains")
    crossbar.program(change := torch.randn(2, 3))
    assert crossbar.weight().equal(change)
