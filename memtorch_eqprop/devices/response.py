"""How far pulses move a device along its response curve.

A `place` is a share of the conductance range, counted in the direction of motion. `travel` is a
share of the pulses that cross the whole range.
"""

import math

import torch
from torch import Tensor


def along_formula(place: Tensor, travel: Tensor, nonlinearity: float) -> Tensor:
    if nonlinearity == 0:
        return place + travel
    return place + (1 / math.expm1(-nonlinearity) + place) * torch.expm1(-nonlinearity * travel)


def along_table(place: Tensor, travel: Tensor, curve: tuple[float, ...]) -> Tensor:
    covered = place.new_tensor(curve)
    travelled = torch.linspace(0, 1, len(curve), dtype=place.dtype, device=place.device)
    return _interpolate(_interpolate(place, covered, travelled) + travel, travelled, covered)


def _interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    x = x.clamp(0, 1).contiguous()
    right = torch.searchsorted(knots, x, right=True).clamp(1, len(knots) - 1)
    share = (x - knots[right - 1]) / (knots[right] - knots[right - 1])
    return values[right - 1] + share * (values[right] - values[right - 1])
