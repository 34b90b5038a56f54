"""Steps that follow a pulse, half-selected devices, endurance, and devices in parallel."""

import copy
import dataclasses
import math

import pytest
import torch
from helpers import assert_same_state, needs_kernels, step_of

from memtorch_eqprop import Memristor, Programming, reference_only, usage
from memtorch_eqprop.crossbar import Crossbar, Products, PulseTrains, Write

BLIND = Programming(recover=False)
PLAIN = Memristor(
    g_min=1e-6,
    g_max=101e-6,
    levels=101,
    set_threshold=1,
    reset_threshold=-1,
    set_voltage=1.5,
    reset_voltage=-1.5,
)


def device(**changes):
    return dataclasses.replace(PLAIN, **changes)


def pulsed(crossbar, positive):
    """Returns how many microsiemens the positive devices move by."""
    before, write = crossbar.g_pos.clone(), Write(crossbar)
    write.pulse(positive)
    write.finish()
    return 1e6 * (crossbar.g_pos - before)


@pytest.mark.parametrize(
    ("changes", "up", "down"),
    [
        ({"set_voltage": 3}, 1, -1),
        ({"set_overdrive": 0.25}, 2, -1),
        ({"set_overdrive": 0.5, "set_voltage": 2.5, "overdrive_exponent": 2}, 9, -1),
        ({"reset_overdrive": 2}, 1, -0.25),
        ({"step_width": 1e-6, "pulse_width": 3e-6}, 3, -3),
        ({"abrupt_reset": True}, 1, -50),
    ],
)
def test_the_step_follows_the_pulse(changes, up, down):
    crossbar = Crossbar(torch.zeros(1, 2), device(**changes))
    moved = pulsed(crossbar, torch.tensor([[1.0, -1]]))
    assert moved[0].tolist() == pytest.approx([up, down], rel=1e-3)


@needs_kernels
def test_the_kernel_knows_the_pulse_and_the_endurance():
    rough = device(
        set_overdrive=0.3,
        reset_overdrive=0.8,
        overdrive_exponent=1.5,
        threshold_spread=0.2,
        step_width=1e-6,
        pulse_width=2e-6,
        cycle_noise=0.2,
        endurance=12,
        endurance_spread=0.5,
    )
    ours = Crossbar(torch.zeros(9, 33), rough)
    theirs = copy.deepcopy(ours)
    for request in 0.1 * torch.randn(6, 9, 33):
        ours.program(request)
        with reference_only():
            theirs.program(request)
    assert ours.pulses.equal(theirs.pulses) and ours.tally.equal(theirs.tally)
    torch.testing.assert_close(ours.weight(), theirs.weight(), atol=1e-5, rtol=0)


@pytest.mark.parametrize(("volts", "disturbed"), [(1.9, 0), (2.2, 1)])
def test_half_of_a_pulse_moves_its_row_and_column_only_past_the_threshold(volts, disturbed):
    crossbar = Crossbar(torch.zeros(3, 3), device(set_voltage=volts, half_select=True))
    moved = pulsed(crossbar, torch.tensor([[0.0, 0, 0], [0, 4, 0], [0, 0, 0]]))
    cross = 4 * disturbed
    assert moved.round().tolist() == [[0, cross, 0], [cross, 4, cross], [0, cross, 0]]
    assert usage(crossbar).pulses == 4


def test_pulse_trains_disturb_their_lines_by_the_smaller_step_of_half_a_pulse():
    gentle = device(set_voltage=2.4, set_overdrive=1.4, half_select=True)
    crossbar = Crossbar(torch.zeros(2, 2), gentle, PulseTrains(pair="positive"))
    crossbar.program(Products(torch.tensor([[7 * step_of(crossbar), 0]]), torch.tensor([[1.0, 0]])))
    steps = (crossbar.weight() / step_of(crossbar)).flatten().tolist()
    assert steps == pytest.approx([7, 7 * 0.2 / 1.4, 7 * 0.2 / 1.4, 0], abs=1e-3)


def test_a_device_sticks_after_its_endurance_and_is_reported():
    crossbar = Crossbar(torch.zeros(1, 2), device(endurance=10))
    assert pulsed(crossbar, torch.tensor([[7.0, 2]])).round().tolist() == [[7, 2]]
    assert pulsed(crossbar, torch.tensor([[-7.0, -2]])).round().tolist() == [[-3, -2]]
    assert pulsed(crossbar, torch.tensor([[5.0, 0]])).tolist() == [[0, 0]]
    chip = usage(crossbar).chip
    assert (chip.most_pulses, chip.worn) == (19, 1)


def test_lifetimes_are_lognormal():
    crossbar = Crossbar(torch.zeros(100, 100), device(endurance=1e4, endurance_spread=0.7))
    logs = crossbar.devices(torch.arange(10_000)).life.log()
    assert (logs.mean(), logs.std()) == pytest.approx((math.log(1e4), 0.7), abs=0.02)


def test_devices_in_parallel_refine_the_step_and_share_the_pulses():
    crossbar = Crossbar(torch.zeros(1, 1), device(parallel=4), BLIND)
    crossbar.program(torch.full((1, 1), 0.03))
    assert crossbar.weight().item() == pytest.approx(0.03, rel=1e-3)
    assert sorted(crossbar.bank.pulses.flatten().tolist()) == [0] * 4 + [3] * 4
    assert (usage(crossbar).pulses, usage(crossbar).chip.most_pulses) == (12, 3)
    crossbar.set_weight(torch.ones(1, 1))
    assert (crossbar.g_pos.item(), crossbar.g_neg.item()) == pytest.approx((404e-6, 4e-6))


def test_devices_in_parallel_average_their_noise_and_survive_a_reload():
    errors = []
    for parallel in (1, 4):
        noisy = device(parallel=parallel, cycle_noise=0.5)
        crossbar, other = (Crossbar(torch.zeros(50, 50), noisy, BLIND) for _ in range(2))
        other.load_state_dict(crossbar.state_dict())
        for each in (crossbar, other):
            each.program(torch.full((50, 50), 0.16))
        assert_same_state(other.state_dict(), crossbar.state_dict())
        errors.append(crossbar.weight().std())
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.1)
