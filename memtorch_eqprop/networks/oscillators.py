"""The circuit that the phase model stands for (Zoppo et al. 2022, eq. 4 and Fig. 1a)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop.networks.base import check_batch
from memtorch_eqprop.networks.solver import Solver
from memtorch_eqprop.ops.arrays import takes_arrays
from memtorch_eqprop.ops.recurrent import oscillate

STEPS_PER_PERIOD = 20
PERIODS_PER_RECORD = 5
DRIVEN_PERIODS = 10
DRIVE = 1.0  # the coupling to a driving unit, which far exceeds that between the oscillators


class Oscillation(NamedTuple):
    """The course of a batch of arrays.

    Attributes:
        periods: When each record was taken, counted from the release of the driving units.
        phases: Of shape (records, batch, units), in radians ahead of the reference unit. A sample
            that has settled keeps its last phases.
        settled: Whether each sample's phases had stopped moving against each other.
    """

    periods: Tensor
    phases: Tensor
    settled: Tensor


@torch.no_grad()
@takes_arrays
def van_der_pol(
    weight: Tensor,
    phases: Tensor,
    *,
    mu: float = 0.1,
    coupling: float = 0.1,
    periods: int = 2000,
    tolerance: float = 0.02,
) -> Oscillation:
    """Returns the phases over time of coupled van der Pol oscillators.

    It simulates x_i'' = mu (1 - x_i^2) x_i' - x_i + sum over j of K_ij (x_j' - x_i').

    Each oscillator starts at rest. A driving unit pulls it to its phase, and then lets go. Phases
    are read against one more oscillator, which runs free.

    >>> run = van_der_pol(torch.tensor([[0.0, 1], [1, 0]]), torch.tensor([[0.5, -0.5]]))
    >>> bool(run.phases[-1].diff().abs() < 0.01)
    True

    Args:
        weight: K up to a factor, such as `network.layer.crossbar.weight()`.
        phases: Those of the driving units, of shape (batch, units).
        mu: The nonlinearity of each oscillator. The array drifts against the reference in
            proportion to it.
        coupling: The largest absolute row sum of K.
        periods: The most to wait after the release.
        tolerance: A sample has settled once no phase gains more than this times `coupling` on the
            others, in radians a period.
    """
    check_number("mu", mu, high=1, positive=True)
    check_number("coupling", coupling, high=1, positive=True)
    check_number("periods", periods, 1, 1_000_000, whole=True)
    check_number("tolerance", tolerance, 0)
    size = len(weight)
    if weight.shape != (size, size):
        raise InputError(f"The weights must be square, not {tuple(weight.shape)}.")
    phases = check_batch("The phases", phases, size).to(weight.dtype)
    k = weight * coupling / weight.abs().sum(1).max().clamp(min=1e-30)
    k = k - k.sum(1).diag()
    # The series for the period keeps every record at the same point of the cycle.
    step = 2 * math.pi * (1 + mu**2 / 16 - 5 * mu**4 / 3072) / STEPS_PER_PERIOD

    def run(weight: Tensor, state: Tensor, periods: int) -> Tensor:
        state = state.contiguous()
        oscillate(weight, state[0], state[1], mu, periods * STEPS_PER_PERIOD, step)
        return state

    def on_cycle(phases: Tensor) -> Tensor:
        return torch.stack([2 * phases.cos(), -2 * phases.sin()])

    def read(state: Tensor, reference: Tensor) -> Tensor:
        return (
            torch.complex(state[0], -state[1]) / torch.complex(reference[0], -reference[1])
        ).angle()

    free, pull = k.new_zeros(1, 1), DRIVE * torch.eye(size).to(k)
    driven = torch.cat([torch.cat([k - pull, pull], 1), k.new_zeros(size, 2 * size)])
    state = torch.cat([phases.new_zeros(2, *phases.shape), on_cycle(phases)], 2)
    state = run(driven, state, DRIVEN_PERIODS)[..., :size]
    reference = run(free, on_cycle(k.new_zeros(1, 1)), DRIVEN_PERIODS)

    records, moving = [read(state, reference)], torch.arange(len(phases), device=k.device)
    residual = phases.new_zeros(len(phases))
    while len(moving) and (len(records) - 1) * PERIODS_PER_RECORD < periods:
        state = run(k, state, PERIODS_PER_RECORD)
        reference = run(free, reference, PERIODS_PER_RECORD)
        now = read(state, reference)
        gained = (now - records[-1][moving] + math.pi) % (2 * math.pi) - math.pi
        residual[moving] = (gained - gained.mean(1, True)).abs().amax(1) / (
            PERIODS_PER_RECORD * coupling
        )
        records.append(records[-1].index_copy(0, moving, now))
        unsettled = residual[moving] > tolerance
        state, moving = state[:, unsettled], moving[unsettled]
    settled = Solver("euler", steps=periods, tolerance=tolerance).report(residual, "periods")
    return Oscillation(
        torch.arange(len(records)) * PERIODS_PER_RECORD, torch.stack(records), settled
    )
