"""Every field of every settings class reaches the kernels, blocks them, or has no bearing."""

import dataclasses
import functools
import inspect
import json

import pytest
import torch
from differential.setups import NativeCalls
from helpers import needs_kernels

from memtorch_eqprop import (
    EqProp,
    HopfieldNetwork,
    Memristor,
    Programming,
    Reading,
    Solver,
    reference_only,
)
from memtorch_eqprop.crossbar import Crossbar, PulseTrains, Stage
from memtorch_eqprop.crossbar.programming.base import NAMED
from memtorch_eqprop.crossbar.programming.factory import scheme_path
from memtorch_eqprop.learning.training import train
from memtorch_eqprop.ops import kernels, settings
from memtorch_eqprop.ops.library import native

pytestmark = [needs_kernels, pytest.mark.filterwarnings("ignore::UserWarning")]


@dataclasses.dataclass(frozen=True)
class Dimmed(Stage):
    def outputs(self, signal, read):
        return signal / 2


CLASSES = {"memristor": Memristor, "programming": Programming, "reading": Reading, "solver": Solver}
CLASSES |= {name: kind for name, kind in NAMED.items() if scheme_path(name)}
DEVICE = {"g_min": 1e-6, "g_max": 2e-5, "levels": 64}
VERIFY, THRESHOLD = ({"programming.policy": name} for name in ("verify", "threshold"))
AGED = {"reading.age": 1e3, "memristor.drift": 0.05}
# Another value for each field, and any settings without which it could not act.
CHANGES = {
    "g_min": (8e-6, {"memristor.g_min_spread": 0.3}),
    "g_max": (3e-6, {"memristor.g_min_spread": 0.3}),
    "levels": (20, {}),
    "polarity": ("unipolar", {}),
    "set_voltage": (0.5, {}),
    "reset_voltage": (-0.5, {}),
    "set_threshold": (3.0, {}),
    "reset_threshold": (-3.0, {}),
    "pulse_width": (2e-6, {"memristor.step_width": 1e-6}),
    "pulse_energy": (1e-9, {}),
    "read_noise": (0.1, {}),
    "drift": (0.2, AGED),
    "drift_spread": (0.5, AGED),
    "endurance": (1, {}),
    "endurance_spread": (2.0, {"memristor.endurance": 2}),
    "half_select": (True, {"memristor.set_threshold": 0.7}),
    "parallel": (2, {}),
    "nonlinearity_up": (5.0, {}),
    "nonlinearity_down": (5.0, {}),
    "curve_up": ((0, 0.9, 1), {}),
    "curve_down": ((0, 0.9, 1), {}),
    "asymmetry": (0.5, {}),
    **dict.fromkeys(["spread", "range_spread", "g_min_spread", "g_max_spread"], (0.4, {})),
    **dict.fromkeys(["step_spread", "threshold_spread", "cycle_noise"], (0.8, {})),
    **dict.fromkeys(["range_noise", "stuck_low", "stuck_high"], (0.1, {})),
    **dict.fromkeys(["set_overdrive", "reset_overdrive"], (0.4, {})),
    "overdrive_exponent": (2.0, {"memristor.set_overdrive": 0.5}),
    "step_width": (4e-7, {}),
    "abrupt_reset": (True, {}),
    "policy": ("stochastic", {}),
    "pair": ("both", {}),
    "recover": (False, {"programming.rest": "low"}),
    "threshold": (2.0, THRESHOLD),
    "by_sign": (True, THRESHOLD),
    "tolerance": (2.0, VERIFY),
    "tries": (1, VERIFY),
    "rest": ("low", {}),
    "slots": (1, {"memristor.levels": 120}),
    "refresh_every": (2, {"programming.refresh_level": 0.5}),
    "refresh_level": (0.5, {"programming.refresh_every": 2}),
    "fast_rate": (10.0, {}),
    "transfer_rate": (3.0, {}),
    "lines": (3, {}),
    "auto_scale": (False, {}),
    "fast_memristor": ("pcmo", {}),
    "calibration_error": (0.2, {}),
    "adaptive": (False, {"memristor.levels": 600}),
    "period": (1, {}),
    **dict.fromkeys(["input_bits", "output_bits"], (3, {})),
    **dict.fromkeys(["input_range", "output_range"], (0.1, {})),
    "tile": (4, {"reading.output_range": 0.1}),
    "wire_resistance": (500.0, {"reading.tile": 8}),
    "age": (1e6, AGED),
    "compensate_drift": (True, AGED),
    "voltage": (0.2, {}),
    "duration": (1e-6, {"reading.voltage": 0.1}),
    "stages": ({"class_path": "Dimmed"}, {}),
    "method": ("euler", {}),
    "steps": (1, {}),
    "solver.tolerance": (0.3, {}),
    "step_size": (0.1, {"solver.method": "euler"}),
}
NO_BEARING = {"memristor.pulse_energy"}  # it prices the pulses afterwards
# These schemes refuse any other value.
FIELDS = [
    f"{group}.{name}"
    for group, kind in CLASSES.items()
    for name in inspect.signature(kind).parameters
    if not (name == "recover" and scheme_path(group))
]


@functools.cache
def trained(text):
    """Returns the outcome of the kernels, that of the definitions, and the ops that ran."""
    given = {"memristor": dict(DEVICE), "programming": {}, "reading": {}, "solver": {"steps": 4}}
    for key, value in json.loads(text).items():
        given[key.partition(".")[0]][key.partition(".")[2]] = value
    given |= {group: CLASSES[group](**given[group]) for group in ("reading", "solver")}

    def outcome():
        torch.manual_seed(0)
        rule = EqProp(HopfieldNetwork([7, 6, 3], max_weight=0.6, **given))
        rates = dict.fromkeys(rule.parameters(), 1.0)
        output = train(rule, torch.rand(8, 7), torch.rand(8, 3), batch_size=2, optimizer=rates)[0]
        arrays = [module for module in rule.modules() if isinstance(module, Crossbar)]
        return {
            "output": output,
            "weights": torch.cat([c.weight().flatten() for c in arrays]),
            "pulses": torch.cat([c.pulses.flatten() for c in arrays]),
            "tally": torch.cat([c.tally for c in arrays]),
            "joules": torch.stack([c.read_energy for c in arrays]),
        }

    with reference_only():
        defined = outcome()
    with NativeCalls() as calls:
        return outcome(), defined, calls.names


def apart(a, b):
    """The sum of the relative distances between two outcomes' parts."""
    pairs = ((a[name].double(), b[name].double()) for name in a)
    return sum(float((x - y).norm() / (x.norm() + y.norm() + 1e-300)) for x, y in pairs)


@pytest.mark.parametrize("field", FIELDS)
def test_a_change_acts_on_the_kernels_as_on_the_definitions(field):
    group, _, name = field.partition(".")
    value, usual = CHANGES.get(field) or CHANGES[name]  # a new field needs an entry
    if scheme_path(group):
        usual, field = usual | {"programming.policy": group}, f"programming.{name}"
    changed = usual | {field: value}
    if name == "polarity":  # the two kinds have no reset threshold in common
        changed["memristor.reset_threshold"] = 1.5
    (before, defined_before, ops), (after, defined, _) = (
        trained(json.dumps(given)) for given in (usual, changed)
    )
    assert ops and before["pulses"].sum() > 20
    if field in NO_BEARING:
        assert apart(defined, defined_before) == apart(after, before) == 0
    else:
        effect = apart(defined, defined_before)
        assert effect > 1e-3 and apart(after, defined) < effect / 20


def test_a_field_that_no_kernel_knows_leads_to_the_general_path():
    @kernels.has_kernel
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Newer(Memristor):
        novelty: float = 0.0

    @kernels.has_kernel
    class NewerTrains(PulseTrains):
        def __init__(self, novelty=0.0):
            super().__init__()
            self.novelty = novelty

    def ops(memristor, programming, change):
        crossbar = Crossbar(torch.zeros(3, 3), memristor, programming)
        with NativeCalls() as calls, kernels.watching() as paths:
            crossbar.program(change)
        assert crossbar.pulses.any()
        return calls.names, "novelty" in "".join(paths.reasons)

    change = settings.Products(torch.ones(1, 3), torch.full((1, 3), 0.2))
    assert ops(Newer(**DEVICE), "accumulate", change) == ({"program"}, False)
    assert ops(Newer(**DEVICE, novelty=1), "accumulate", change) == (set(), True)
    assert ops("tbfe", NewerTrains(), change) == ({"send_products"}, False)
    assert ops("tbfe", NewerTrains(1), change) == ({"send_products"}, True)


def test_records_are_compared_by_name():
    lines = native.records()
    settings.check_records(lines)
    assert {"PulseSettings", "SchemeSettings", "ReadSettings", "Dynamics"} <= {
        line.partition(",")[0] for line in lines.splitlines()
    }
    for old, new in (
        ("g_min, g_max", "g_max, g_min"),
        (", most_terms", ""),
        (", heat", ", heat, light"),
        ("Dynamics", "Statics"),
    ):
        with pytest.raises(RuntimeError, match="has the fields"):
            settings.check_records(lines.replace(old, new))
