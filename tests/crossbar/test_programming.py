"""Policies, pairs, masks and symmetry."""

import pytest
import torch
from helpers import step_of
from hypothesis import given
from hypothesis import strategies as st

from memtorch_eqprop import Memristor, Programming, usage
from memtorch_eqprop.crossbar import Crossbar

ROUGH = Memristor.preset(
    "tbfe", spread=0.1, cycle_noise=0.2, nonlinearity_up=2, nonlinearity_down=3
)
policies = st.sampled_from(["accumulate", "stochastic", "threshold", "verify"])


def in_steps(programming, *requests):
    crossbar = Crossbar(torch.zeros(len(requests[0])), "tbfe", programming)
    for request in requests:
        crossbar.program(torch.tensor(request) * step_of(crossbar))
    return (crossbar.weight() / step_of(crossbar)).round().tolist()


@given(st.lists(st.floats(-3, 3, width=32), min_size=1, max_size=40))
def test_accumulate_loses_nothing(requests):
    crossbar = Crossbar(torch.zeros(1))
    step = step_of(crossbar)
    for request in requests:
        crossbar.program(torch.tensor([request * step]))
    held = float(crossbar.weight() + crossbar.remainder) / step
    assert abs(held - sum(requests)) <= 1e-3  # in steps
    assert abs(crossbar.remainder) < step


def test_accumulate_never_reads_back():
    crossbar = Crossbar(torch.zeros(500), ROUGH)
    for _ in range(10):
        crossbar.program(torch.full((500,), 0.55 * step_of(crossbar)))
    assert crossbar.pulses.sum(0).unique().tolist() == [5]


def test_stochastic_rounding_is_unbiased():
    steps = torch.tensor(in_steps("stochastic", [0.25, -1.7] * 20_000)).view(-1, 2)
    assert steps.mean(0).tolist() == pytest.approx([0.25, -1.7], abs=0.01)
    assert steps.unique().tolist() == [-2, -1, 0, 1]


def test_threshold_drops_small_requests_for_good():
    assert in_steps("threshold", *[[0.4, 0.6, -2.4]] * 3) == [0, 3, -6]
    by_sign = Programming("threshold", threshold=0.1, by_sign=True)
    assert in_steps(by_sign, [0.05, 0.2, -9.0]) == [0, 1, -1]


def test_verify_reaches_its_tolerance_on_rough_devices_or_runs_out_of_tries():
    target = torch.rand(2000) - 0.5
    patient = Crossbar(torch.zeros(2000), ROUGH, "verify")
    patient.set_weight(target)
    assert (patient.weight() - target).abs().max() <= 0.51 * step_of(patient)
    hasty = Crossbar(torch.zeros(2000), ROUGH, Programming("verify", tries=5))
    hasty.program(target)
    assert hasty.pulses.sum(0).max() == 5


def test_verify_adds_up_small_requests():
    assert in_steps("verify", *[[0.1]] * 30) == [3]


@pytest.mark.parametrize(("pair", "devices"), [("one", 1), ("both", 2)])
def test_a_write_moves_one_device_or_both(pair, devices):
    crossbar = Crossbar(torch.zeros(100), "tbfe", Programming(pair=pair))
    crossbar.program(torch.full((100,), 6 * step_of(crossbar)))
    assert (crossbar.pulses > 0).sum(0).unique().tolist() == [devices]
    assert crossbar.weight() == pytest.approx(6 * step_of(crossbar), rel=1e-4)


def test_one_request_can_cross_the_whole_range():
    assert in_steps("accumulate", [120.0] * 9, [-240.0] * 9) == [-120] * 9


@pytest.mark.parametrize("pair", ["one", "both"])
def test_a_saturated_pair_is_recovered_by_counted_pulses(pair):
    def saturated(recover):
        crossbar = Crossbar(torch.zeros(20), "tbfe", Programming(pair=pair, recover=recover))
        crossbar.g_pos.fill_(69.5e-6)
        crossbar.g_neg.fill_(69.5e-6)
        crossbar.program(torch.full((20,), 2 * step_of(crossbar)))
        return crossbar

    crossbar = saturated(True)
    assert crossbar.weight() == pytest.approx(2 * step_of(crossbar), rel=1e-4)
    assert (crossbar.g_pos - 35.8e-6).abs().max() < 2e-6
    assert usage(crossbar).pulses == 20 * (2 * 63 + 2)
    assert saturated(False).weight().mean() < 1.6 * step_of(crossbar)


@given(policies, st.sampled_from([ROUGH, "ideal"]))
def test_masks_symmetry_and_bounds_hold(policy, memristor):
    torch.manual_seed(0)
    mask = torch.rand(9, 9) < 0.8
    mask &= mask.T.clone()
    crossbar = Crossbar(torch.randn(9, 9), memristor, policy, mask=mask, symmetric=True)
    before = crossbar.weight()
    for _ in range(10):
        crossbar.program(torch.randn(9, 9))
    g = torch.stack([crossbar.g_pos, crossbar.g_neg])
    assert torch.equal(g, g.mT) and (crossbar.weight() != before)[mask].float().mean() > 0.8
    assert not g[:, ~mask].any() and not crossbar.pulses[:, ~mask.tril()].any()
    if memristor is ROUGH:
        devices = crossbar.devices(mask.tril().flatten().nonzero()[:, 0])
        assert (g[:, mask.tril()] >= devices.low.float()).all()
        assert (g[:, mask.tril()] <= devices.high.float()).all()


def test_noise_differs_between_writes_and_crossbars_and_repeats_between_runs():
    def run():
        torch.manual_seed(3)
        changes = []
        for crossbar in [Crossbar(torch.zeros(64), "tbfe", "stochastic") for _ in range(2)]:
            for _ in range(2):
                before = crossbar.pulses.sum(0)
                crossbar.program(torch.full((64,), step_of(crossbar) / 2))
                changes.append(tuple((crossbar.pulses.sum(0) - before).tolist()))
        return changes

    assert len(set(run())) == 4
    assert run() == run()
