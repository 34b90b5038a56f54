"""Counts and prices, against small arrays worked out on paper."""

import copy

import pytest
import torch
from helpers import assert_same_state, step_of
from torch import nn

from memtorch_eqprop import (
    EqProp,
    HopfieldNetwork,
    MemristiveLinear,
    Memristor,
    Programming,
    Reading,
    Solver,
    convert,
    in_situ,
    reference_only,
    usage,
)

DEVICE = Memristor.preset(
    "tbfe", g_min=10e-6, g_max=30e-6, levels=101, pulse_energy=1e-9, pulse_width=1e-6
)
PRICES = {
    "output_conversion": 2e-12,
    "input_conversion": 3e-13,
    "conversion_time": 4e-7,
    "operation": 5e-12,
    "access": 7e-12,
    "line_drive": 1e-13,
    "operations_per_second": 1e9,
    "read_voltage": 0.5,
    "activity": 0.5,
}


def one_step(programming):
    """Asks a 2x3 array for [[3, 3, 0], [-3, -3, 0]] steps, after a read each way."""
    layer = MemristiveLinear(
        3, 2, bias=False, memristor=DEVICE, programming=programming, init_scale=0
    )
    optimizer = in_situ(torch.optim.SGD(layer.parameters(), 3 * step_of(layer.crossbar)), layer)
    layer(torch.tensor([[1.0, 1, 0]], requires_grad=True)).backward(torch.tensor([[-1.0, 1]]))
    optimizer.step()
    return usage(layer, prices=PRICES).chip


def test_a_step_through_the_accumulator_on_paper():
    chip = one_step(Programming(recover=False))
    assert chip.training.counts == {
        "array_reads": 2,
        "input_conversions/8_bits": 3 + 2,
        "output_conversions/8_bits": 2 + 3,
        "write_cycles": 2 * 3,  # one row after the other
        "line_drives": 5 + 6 + 12,  # the reads, a row in each cycle, and a column for each pulse
        "digital_operations": 6 + 6,  # the outer product, and then the accumulators
        "memory_accesses": 6,
    }
    siemens = 12 * 20e-6  # the steps up and down cancel, or are within 1%
    assert chip.training.parts == pytest.approx(
        {
            "pulses": 12e-9,
            "reads": 0.5**2 * 1e-7 * siemens * 0.5 * 2,
            "input_converters": 5 * 8 * 3e-13,
            "output_converters": 5 * 2e-12,
            "lines": 23e-13,
            "arithmetic": 12 * 5e-12,
            "memory": 6 * 7e-12,
        },
        rel=0.011,
        abs=0,
    )
    assert chip.training.latency == pytest.approx(2 * 5e-7 + 6 * 1e-6 + 12e-9)
    assert (chip.digital_values_per_synapse, chip.most_pulses) == (1, 3)


def test_the_same_step_by_pulse_trains_on_paper():
    chip = one_step("pulse-trains")
    assert chip.training.counts == {
        "array_reads": 2,
        "input_conversions/8_bits": 5,
        "output_conversions/8_bits": 5,
        "write_cycles": 3 * 2,  # three slots for each sign among the rows
        "line_drives": 5 + 2 * 3 + 2 * 3 * 2,  # the reads, the rows once, and the columns twice
        "digital_operations": 3 * (2 + 3),  # a comparison for each slot of each line
        "memory_accesses": 0,
    }
    assert chip.digital_values_per_synapse == 0


@pytest.mark.parametrize(
    ("programming", "values"),
    [
        ("stochastic", 0),
        ("verify", 1),
        ("potentiate-only", 0),
        ("tiki-taka", 0),
        ("tiki-taka-v2", 1),
        ("agad", 3),
    ],
)
def test_digital_values_of_each_scheme(programming, values):
    assert one_step(programming).digital_values_per_synapse == values


def test_an_inference_through_tiles_and_converters_on_paper():
    reading = Reading(tile=4, input_bits=4, output_bits=10, voltage=0.1)
    layer = MemristiveLinear(10, 6, memristor=DEVICE, reading=reading)
    before = copy.deepcopy(layer.state_dict())
    cost = usage(layer, torch.rand(7, 10), prices=PRICES).chip.inference
    assert {name: count for name, count in cost.counts.items() if count} == {
        "array_reads": 3 * 2,
        "input_conversions/4_bits": 10,
        "output_conversions/10_bits": 6 * 3,
        "line_drives": 10 * 2,
        "digital_operations": 6 * 2,  # which add up the tiles
    }
    assert cost.parts["output_converters"] / 2e-12 == pytest.approx(18 * 4)
    assert cost.latency == pytest.approx(5e-7 + 12e-9)
    assert_same_state(layer.state_dict(), before)


def test_a_convolution_is_read_at_each_place_and_scoring_is_not_training():
    model = convert(nn.Sequential(nn.Conv2d(4, 6, 3, groups=2)), memristor=DEVICE)
    placed = usage(model).chip.training.counts
    with torch.no_grad():
        model(x := torch.rand(5, 4, 6, 7))
    chip = usage(model, x).chip
    assert chip.inference.counts["array_reads"] == 4 * 5 * 2
    assert chip.inference.counts["input_conversions/8_bits"] == 4 * 5 * 36
    assert chip.training.counts == placed


@pytest.mark.parametrize("programming", ["accumulate", "pulse-trains", "agad"])
def test_eqprop_reads_the_input_once_a_phase_and_the_rest_both_ways_in_each_step(programming):
    network = HopfieldNetwork([5, 4, 3], programming=programming, solver=Solver(steps=6))
    ours = EqProp(network, nudged_steps=2, estimator="one-sided")
    theirs, x, y = copy.deepcopy(ours), torch.rand(8, 5), torch.rand(8, 3)
    ours.train_sgd(x, y, batch_size=4, rate=0.1)
    with reference_only():
        theirs.train_sgd(x, y, batch_size=4, rate=0.1)
    for rule in (ours, theirs):
        reads = [layer.crossbar.tally[:2].tolist() for layer in rule.network.layers]
        assert reads == [[8 * 2, 0], [8 * (6 + 2)] * 2]
    assert usage(ours).chip.training.counts == usage(theirs).chip.training.counts
    assert usage(network, x).chip.inference.counts["array_reads"] == 1 + 2 * 6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("operaton: 1", "Did you mean 'operation'"),
        ("access: -1", "access must be"),
        ("bits: eight", "bits must be"),
        ("format: 9", "Upgrade"),
    ],
)
def test_a_file_of_prices_changes_only_what_it_names(tmp_path, text, message):
    layer, x, path = MemristiveLinear(3, 2), torch.ones(1, 3), tmp_path / "prices.yaml"
    path.write_text("Line_Drive: '1e-9'\r\n", "utf-16")
    own, usual = (usage(layer, x, prices=p).chip.inference.parts for p in (path, None))
    assert own == usual | {"lines": 3 * 1e-9}
    path.write_text(text)
    with pytest.raises(ValueError, match=f"prices.yaml.*{message}"):
        usage(layer, prices=path)


def test_samples_may_lie_along_another_axis_and_a_kept_activation_does_no_harm():
    model, x = convert(nn.GRU(3, 4)), torch.rand(5, 40, 3)
    model.last = model(x)
    assert usage(model, x, samples=40).chip.inference.counts["array_reads"] == 2 * 5
    with pytest.warns(UserWarning, match="batch_first=False"):
        usage(model, x)
