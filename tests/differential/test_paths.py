"""Kernels and definitions agree on random set-ups. DIFFERENTIAL_SETUPS=500 runs more of them."""

import os

import pytest
from differential.setups import both_paths, differences
from helpers import needs_kernels

from memtorch_eqprop import Memristor
from memtorch_eqprop.learning import Lagrangian
from memtorch_eqprop.ops.library import native

pytestmark = needs_kernels
SOUND = 0  # the seed of a Hopfield network on real devices, which its kernel trains
LOOPS = {
    "hopfield": {"train_eqprop"},
    "convolutional": {"contrast_convolutional"},
    "resistive": {"train_resistive"},
    "memory": {"descend"},
    "reservoir": {"run_reservoir"},
    "readout": {"regress", "train_readout"},
    "layers": {"follow", "program", "send_products"},
}


def fuses(setup):
    """Whether the manual promises the network's own kernel for this set-up."""
    model = setup.native.model
    crossbar = next(m.crossbar for m in model.modules() if hasattr(m, "crossbar"))
    device, reading, policy = crossbar.memristor, crossbar.reading, setup.scheme["policy"]
    trains = not device.ideal and policy not in ("accumulate", "stochastic", "threshold", "verify")
    transfers = trains and policy not in ("pulse-trains", "potentiate-only")
    # A fast array has no devices in parallel, and takes the converters' bits but not their ranges.
    inexact = reading.input_bits or reading.output_bits or device.read_noise or reading.voltage
    signals = inexact or reading.input_range
    if setup.network == "layers":
        return not device.half_select and (transfers or device.parallel == 1)
    if device.parallel > 1 or device.half_select or isinstance(model, Lagrangian):
        return False
    if reading.wire_resistance or (reading.age and device.drift):
        return False
    if setup.network == "hopfield":
        tiles = reading.tile and (reading.output_bits or reading.output_range)
        return not (tiles or (transfers and inexact))
    if setup.network in ("convolutional", "resistive") and model.network.solver.method == "euler":
        return False
    if setup.network == "resistive":
        return not (device.read_noise or (transfers and inexact))
    return not (signals or trains)


@pytest.mark.parametrize("seed", range(int(os.environ.get("DIFFERENTIAL_SETUPS", 40))))
def test_kernel_and_definition_agree(seed):
    setup = both_paths(seed)
    assert not setup.defined.kernels
    assert bool(LOOPS[setup.network] & setup.native.kernels) == fuses(setup), setup[:4]
    assert list(differences(setup.native, setup.defined)) == [], setup[:4]


@pytest.mark.parametrize("side", ["kernel", "definition"])
def test_the_comparison_notices_either_side_being_wrong(side, monkeypatch):
    setup = both_paths(SOUND)
    assert fuses(setup) and not list(differences(setup.native, setup.defined))
    if side == "definition":
        pulse = Memristor.pulse
        monkeypatch.setattr(Memristor, "pulse", lambda m, g, n, *rest: pulse(m, g, 0.9 * n, *rest))
    else:
        train = native.train_eqprop
        monkeypatch.setattr(native, "train_eqprop", lambda x, *rest: train(0.9 * x, *rest))
    setup = both_paths(SOUND)
    assert list(differences(setup.native, setup.defined))
