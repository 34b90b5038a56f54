"""The kernel that trains a resistive network. networks/resistive.py defines what it does."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop.ops.library import fake, native
from memtorch_eqprop.ops.settings import CrossbarState, Dynamics, joined, numbers


def train_resistive(
    sources: Tensor,
    target: Tensor,
    nudges: Tensor,
    batch_size: int,
    crossbars: Sequence[CrossbarState],
    rates: Sequence[float],
    centred: bool,
    free: Dynamics,
    nudged: Dynamics,
    load: float,
    metered: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor, int]:
    """Trains like `train_eqprop` and returns the same results, but in volts and siemens.

    A nudge of 1 injects a current of `load` (siemens) times each output's error. With a load of 0,
    the outputs are clamped instead. In place of joules, it returns each crossbar's watts, summed
    over the samples and phases. Those are zero unless `metered` is true.
    """
    output, residual, steps, watts, failed = native.train_resistive(
        sources.contiguous(),
        target.contiguous(),
        nudges.float(),
        batch_size,
        *joined(crossbars),
        rates,
        centred,
        numbers(free),
        numbers(nudged),
        load,
        metered,
    )
    return output, residual, steps, watts, int(failed)


@fake("train_resistive")
def _train_resistive(sources: Tensor, target: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    failed = sources.new_empty((), dtype=torch.int64)
    return (
        torch.empty_like(target),
        sources.new_empty(sources.shape[0]),
        failed.new_empty(2, sources.shape[0]),
        sources.new_empty(len(rest[-6]), dtype=torch.float64),
        failed,
    )
