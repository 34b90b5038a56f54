"""Single memristors: how they differ, and what pulses do to them. See cpp_ext/common/device.h."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from memtorch_eqprop.ops.random import fork, normal, uniform
from memtorch_eqprop.ops.settings import PulseSettings

_LOW, _HIGH, _STEP, _SET_THRESHOLD, _RESET_THRESHOLD, _STUCK, DRIFT = range(7)


class Devices(NamedTuple):
    low: Tensor  # the ends of each range, in siemens
    high: Tensor
    steps: Tensor  # pulses from one end to the other
    on_set: Tensor  # which way each kind of pulse moves the device: +1, -1 or 0
    on_reset: Tensor
    stuck: Tensor  # -1 at the bottom of the range, +1 at the top, or 0

    def conductance(self, level: Tensor) -> Tensor:
        """At a share `level` of each range, or where the device is stuck."""
        level = (level + self.stuck).clamp(0, 1)
        return self.low * (1 - level) + self.high * level


def draw_devices(s: PulseSettings, seed: int, pairs: Tensor) -> Devices:
    """The traits of the pairs with these flat indices, in float64 and of shape (2, pairs)."""
    index = torch.stack([2 * pairs, 2 * pairs + 1])

    def deviation(spread: float, trait: int) -> Tensor:
        if spread == 0:
            return index.new_ones((1, 1), dtype=torch.float64)
        return (1 + spread * normal(fork(seed, 0, trait), index)).clamp(min=0.1)

    low = s.g_min * deviation(s.range_spread, _LOW)
    high = s.g_max * deviation(s.range_spread, _HIGH)
    high = high.maximum(low + 0.1 * (s.g_max - s.g_min))
    steps = (s.steps / deviation(s.step_spread, _STEP)).round().clamp(min=1)
    set_at = s.set_threshold * deviation(s.threshold_spread, _SET_THRESHOLD)
    reset_at = s.reset_threshold * deviation(s.threshold_spread, _RESET_THRESHOLD)

    def response(volts: float) -> Tensor:
        if s.unipolar:
            return torch.where(reset_at <= abs(volts), -1.0, (set_at < abs(volts)).double())
        return (set_at < volts).double() - (reset_at > volts).double()

    stuck = low.new_zeros(1, 1)
    if s.stuck_low or s.stuck_high:
        draw = uniform(fork(seed, 0, _STUCK), index).double()
        stuck = (draw >= 1 - s.stuck_high).double() - (draw < s.stuck_low).double()
    on_set, on_reset = (response(v) * (stuck == 0) for v in (s.set_voltage, s.reset_voltage))
    traits = low, high, steps, on_set, on_reset, stuck
    return Devices(*(trait.expand(index.shape) for trait in traits))


def _interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    x = x.clamp(0, 1).contiguous()
    right = torch.searchsorted(knots, x, right=True).clamp(1, len(knots) - 1)
    share = (x - knots[right - 1]) / (knots[right] - knots[right - 1])
    return values[right - 1] + share * (values[right] - values[right - 1])


def pulse(s: PulseSettings, d: Devices, g: Tensor, pulses: Tensor, noise: Tensor | float) -> Tensor:
    """The conductances after `pulses` set pulses (if positive) or reset pulses (if negative)."""
    direction = torch.where(pulses > 0, d.on_set, d.on_reset)
    count = pulses.abs() + s.cycle_noise * pulses.abs().sqrt() * noise
    travel = (count * (1 + direction * s.asymmetry) / d.steps).clamp(-1, 1)

    def advance(gap: Tensor, bend: float, curve: tuple[float, ...]) -> Tensor:
        behind = gap / (d.high - d.low)
        if curve:
            covered = g.new_tensor(curve)
            travelled = torch.linspace(0, 1, len(curve), dtype=g.dtype, device=g.device)
            return _interpolate(
                _interpolate(behind, covered, travelled) + travel, travelled, covered
            )
        if bend == 0:
            return behind + travel
        return behind + (1 / math.expm1(-bend) + behind) * torch.expm1(-bend * travel)

    up = advance(g - d.low, s.nonlinearity_up, s.curve_up)
    down = 1 - advance(d.high - g, s.nonlinearity_down, s.curve_down)
    level = torch.where(direction > 0, up, down).clamp(0, 1)
    irregular = s.cycle_noise or s.asymmetry or s.nonlinearity_up or s.nonlinearity_down
    if s.whole_pulses and not (irregular or s.curve_up or s.curve_down):
        level = (level * d.steps).round() / d.steps
    return torch.where((pulses == 0) | (direction == 0), g, d.conductance(level))
