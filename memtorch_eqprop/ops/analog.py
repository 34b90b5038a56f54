"""The parts of an analog read around its matrix products. crossbar/reading defines them."""

from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop.ops.library import fake, native
from memtorch_eqprop.ops.settings import ReadSettings, numbers

MOST_BITS = 22  # that the kernels' rounding serves


def pair_moments(g_pos: Tensor, g_neg: Tensor, deviation: float) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the variance of each weight, and the conductance on each row and on each column."""
    return native.pair_moments(g_pos, g_neg, deviation)


@fake("pair_moments")
def _pair_moments(g: Tensor, *_: Any) -> tuple[Tensor, ...]:
    return torch.empty_like(g), g.new_empty(g.shape[0]), g.new_empty(g.shape[1])


def convert_inputs(
    input: Tensor, loads: Tensor, reading: ReadSettings
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the converted rows, their squares, and the joules of driving `loads` with them."""
    return native.convert_inputs(input.detach().contiguous(), loads, numbers(reading))


@fake("convert_inputs")
def _convert_inputs(input: Tensor, *_: Any) -> tuple[Tensor, ...]:
    energy = input.new_empty((), dtype=torch.float64)
    return torch.empty_like(input), torch.empty_like(input), energy


def convert_outputs(
    sums: Tensor, variance: Tensor | None, key: int, reading: ReadSettings
) -> Tensor:
    """Adds normal noise of this variance to the rows, and converts them."""
    return native.convert_outputs(
        sums.detach(), variance, key - (key >> 63 << 64), numbers(reading)
    )


@fake("convert_outputs")
def _convert_outputs(sums: Tensor, *_: Any) -> Tensor:
    return torch.empty_like(sums)
