"""The score of a free-running periodic signal, which drifts in phase."""

from typing import NamedTuple

import torch
from torch import Tensor

FINE = 8  # shifts per step


class PeriodicScore(NamedTuple):
    nrmse: Tensor  # over all periods, each after its own best shift
    period_error: Tensor  # the output's period over the target's, less one
    shifts: Tensor  # the steps by which each period is ahead of the target


def score_periods(output: Tensor, target: Tensor) -> PeriodicScore:
    """Returns how well `output` repeats `target`, allowing each period its own shift in time.

    `output` holds whole periods, and `target` holds one. Both have the shape (steps, channels).
    """
    # On the CPU, because not every accelerator has float64.
    period, output, target = len(target), output.cpu().double(), target.cpu().double()
    pieces = output.view(-1, *target.shape) / target.std(0, correction=0)
    target = target / target.std(0, correction=0)
    fractions = torch.arange(FINE).to(target)[:, None, None] / FINE
    shifted = torch.lerp(target, target.roll(-1, 0), fractions)
    spectra = torch.fft.rfft(pieces, dim=1).conj()[:, None] * torch.fft.rfft(shifted, dim=1)
    overlap = torch.fft.irfft(spectra.sum(3), period)
    squares = pieces.square().sum((1, 2))[:, None, None] + shifted.square().sum((1, 2))[:, None]
    least, best = (squares - 2 * overlap).mT.flatten(1).min(1)
    shifts = best / FINE
    gained = (shifts.diff() + period / 2) % period - period / 2
    nrmse = (least.clamp(min=0).mean() / target.numel()).sqrt()
    return PeriodicScore(nrmse, period / (period + gained.mean()) - 1, shifts)
