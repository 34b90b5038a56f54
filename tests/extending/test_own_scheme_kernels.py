"""A scheme of one's own keeps the kernels for its pulses, and is obeyed."""

import copy

import pytest
import torch
from differential.setups import NativeCalls
from helpers import needs_kernels

from memtorch_eqprop import InputError, Memristor, UpdateScheme, reference_only
from memtorch_eqprop._errors import MemtorchWarning
from memtorch_eqprop.crossbar import (
    Agad,
    Crossbar,
    PotentiateOnly,
    Products,
    PulseTrains,
    TikiTaka,
    TikiTakaV2,
    Write,
)

DEVICES = [
    {},
    {"spread": 0.2, "cycle_noise": 0.3, "range_noise": 0.01, "nonlinearity_up": 2},
    {"levels": None, "asymmetry": 0.2},
    {"endurance": 3, "endurance_spread": 0.5, "stuck_low": 0.1, "threshold_spread": 0.05},
    {"parallel": 3, "cycle_noise": 0.3},
    {"half_select": True, "set_threshold": 1.5, "cycle_noise": 0.3},
]


class Direct(UpdateScheme):
    def forward(self, request, write):
        pulses = request / write.step
        pulses = pulses.round() if write.crossbar.memristor.levels else pulses
        write.pulse(positive=pulses)
        write.pulse(1, -pulses)


def products(seed, terms=3):
    torch.manual_seed(seed)
    return Products(0.1 * torch.randn(terms, 7), 0.3 * torch.randn(terms, 9))


def after_writes(crossbar):
    crossbar = copy.deepcopy(crossbar)
    with NativeCalls() as calls:
        for seed in range(4):
            crossbar.program(products(seed))
    return crossbar, calls.names


def assert_alike(a, b):
    assert a.pulses.any() and a.pulses.equal(b.pulses) and a.tally.equal(b.tally)
    for side in ("g_pos", "g_neg"):
        torch.testing.assert_close(getattr(a, side), getattr(b, side), rtol=1e-5, atol=1e-11)


@needs_kernels
@pytest.mark.parametrize("mask", [None, torch.ones(7, 9).triu()])
@pytest.mark.parametrize("fields", DEVICES)
def test_its_pulses_are_native_and_as_defined(fields, mask):
    crossbar = Crossbar(torch.zeros(7, 9), Memristor.preset("tbfe", **fields), Direct(), mask=mask)
    native, ops = after_writes(crossbar)
    assert ops == {"move_devices" if fields.keys() & {"parallel", "half_select"} else "send_pulses"}
    with reference_only():
        assert_alike(native, after_writes(crossbar)[0])


@needs_kernels
@pytest.mark.parametrize("kind", [PulseTrains, PotentiateOnly, TikiTaka, TikiTakaV2, Agad])
def test_a_subclass_keeps_native_trains(kind):
    options = {"refresh_every": 2, "refresh_level": 0.5} if kind is PotentiateOnly else {}
    found = []
    for scheme in (kind, type("Mine", (kind,), {})):
        torch.manual_seed(0)
        found.append(after_writes(Crossbar(torch.zeros(7, 9), "epiram", scheme(**options))))
    (built_in, ops), (own, own_ops) = found
    assert ops == own_ops - {"move_devices"} == {"send_products"}
    assert_alike(own, built_in)


def test_an_override_inside_the_package_is_obeyed():
    class Silent(PulseTrains):
        __module__ = "memtorch_eqprop.crossbar.silent"

        def forward(self, request, write):
            pass

    assert not after_writes(Crossbar(torch.zeros(7, 9), "tbfe", Silent()))[0].pulses.any()


def test_a_subclass_of_write_is_obeyed():
    seen = []

    class Noting(Write):
        def pairs(self, index, *rest, **options):
            seen.append(len(index))
            return super().pairs(index, *rest, **options)

    Noting(Crossbar(torch.zeros(7, 9))).pulse(1)
    assert seen == [63]


@pytest.mark.parametrize("bad", [0.5, float("nan"), float("inf"), 2.0**24])
def test_one_bad_count_sends_nothing(bad):
    crossbar, counts = Crossbar(torch.zeros(7, 9)), torch.ones(7, 9)
    counts[-1, -1] = bad
    with pytest.raises(InputError, match="whole, finite"):
        Write(crossbar).pulse(1, counts)
    assert not crossbar.pulses.any() and not crossbar.tally.any()


@pytest.mark.parametrize(
    ("device", "terms", "options", "warns"),
    [
        ("li-ecram", 3, {"transfer_rate": 0.31}, True),
        ("li-ecram", 3, {"auto_scale": False}, True),
        ("tbfe", 65, {"fast_rate": 3.1}, True),
        ("tbfe", 64, {"fast_rate": 3.1}, False),
        ("li-ecram", 65, {}, False),
        ("li-ecram", 65, {"fast_rate": 3.1, "adaptive": True}, False),
        ("li-ecram", 65, {"fast_rate": 3.1, "adaptive": False}, False),
    ],
)
def test_a_rate_that_switches_the_fitting_off_is_reported_once(
    device, terms, options, warns, recwarn
):
    crossbar = Crossbar(torch.zeros(7, 9), device, TikiTaka(**options))
    for seed in range(2):
        crossbar.program(products(seed, terms))
    assert [warning.category for warning in recwarn] == [MemtorchWarning] * warns


def test_a_description_holds_the_fast_device_and_no_file(tmp_path):
    (path := tmp_path / "fast.yaml").write_text("preset: pcmo\n")
    given, assigned = TikiTaka(fast_memristor=str(path)), Agad()
    assigned.fast_memristor = path
    for scheme in (given, assigned):
        fields = scheme.describe()["init_args"]["fast_memristor"]
        assert Memristor(**fields) == Memristor.preset("pcmo")
    given.fast_memristor = None
    assert given.describe()["init_args"]["fast_memristor"] is None
