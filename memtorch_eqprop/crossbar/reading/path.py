"""The conductances as a read finds them, after drift and through the wires."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from memtorch_eqprop.crossbar.layout import Layout
from memtorch_eqprop.crossbar.reading.analog import AnalogMatrix
from memtorch_eqprop.crossbar.reading.settings import Reading
from memtorch_eqprop.ops import features
from memtorch_eqprop.ops.analog import pair_moments
from memtorch_eqprop.ops.kernels import Kernel, named
from memtorch_eqprop.ops.reading import sense, trait_draws
from memtorch_eqprop.ops.torch_internals import in_forward_mode, transforming
from memtorch_eqprop.ops.transforms import add_to

_CONVERTERS = Kernel(
    "reading",
    features.CONVERTERS
    | features.METER
    | features.ANY_READS
    | named("reading", "tile wire_resistance")
    | {features.TRAINS, features.MASK, features.SYMMETRY},
)


class Sensed(NamedTuple):
    """The conductances that a read finds, and the gain in weight per siemens.

    Each side has the shape ([groups,] outputs, inputs).
    """

    g_pos: Tensor
    g_neg: Tensor
    gain: Tensor | float


def compensation(fresh: Tensor, aged: Tensor) -> Tensor:
    """Returns the factor that restores the mean size of these weights, or of any multiples."""
    return (fresh.abs().sum() / aged.abs().sum()).nan_to_num(1.0, 1.0)


class Sensor:
    """Works out what a read of a crossbar finds. It reuses the result until an input changes.

    Attributes:
        observer: During calibration, a function that gets each signal that enters a converter.
        calibrated: The input range and the output range that calibration found, or None for one
            that it did not set. They are saved in the state dict.
    """

    def __init__(self) -> None:
        self._last: tuple[Any, Tensor, Sensed] | None = None
        self.observer: Callable[[int, Tensor], None] | None = None
        self.calibrated: tuple[float | None, ...] = (None, None)

    def calibrate(self, reading: Reading, found: Sequence[float | None]) -> Reading:
        """Returns the reading with the `found` ranges. A range that the user has set stays.

        A range whose converter has no bits is kept for a later reading that has them.
        """
        bits, kept, ranges = (reading.input_bits, reading.output_bits), [], []
        for side, given in enumerate(reading.ranges):
            users = None if given == self.calibrated[side] else given
            kept.append(None if users else found[side])
            ranges.append(users or (kept[side] if bits[side] else None))
        self.calibrated = tuple(kept)
        if tuple(ranges) == reading.ranges:
            return reading
        return dataclasses.replace(reading, input_range=ranges[0], output_range=ranges[1])

    def sensed(self, crossbar: Layout) -> Sensed:
        sides = [_by_group(crossbar, g) for g in (crossbar.g_pos, crossbar.g_neg)]
        if not crossbar.distorts:
            return Sensed(sides[0], sides[1], crossbar.gain)
        g = torch.stack(sides)
        if torch.compiler.is_compiling() or transforming():
            return _anew(crossbar, g)
        key = (
            crossbar.memristor,
            crossbar.reading,
            crossbar.gain,
            int(crossbar.seed),
            g.device,
            g.dtype,
        )
        if not (self._last and self._last[0] == key and torch.equal(self._last[1], g)):
            self._last = key, g, _anew(crossbar, g)
        return self._last[2]

    def matrix(self, crossbar: Layout, weight: Tensor) -> AnalogMatrix:
        """Starts an analog read, and returns the matrix to multiply by."""
        (g_pos, g_neg, gain), model, reading = (
            self.sensed(crossbar),
            crossbar.memristor,
            crossbar.reading,
        )
        traced = torch.compiler.is_compiling() or transforming() or in_forward_mode()
        fused = not (self.observer or traced) and _CONVERTERS.serves(
            [crossbar, reading], crossbar.g_pos
        )
        variance: Tensor | None = None
        loads: Any = None
        if fused:
            variance, *loads = pair_moments(g_pos, g_neg, float(gain) * model.read_noise)
        elif reading.voltage:
            loads = [(g_pos + g_neg).sum(axis) for axis in (-1, -2)]
        if not model.reads_noisily:
            variance = None
        elif not fused or crossbar.bank is not None or model.defines("read_deviation"):
            variance = read_variance(crossbar, gain * torch.stack([g_pos, g_neg]))
        if reading.output_range and isinstance(gain, Tensor):  # the factor follows the converter
            reading = dataclasses.replace(
                reading, output_range=reading.output_range * float(gain) / crossbar.gain
            )
        add_to(crossbar.reads, 1)
        return AnalogMatrix(
            weight.reshape(g_pos.shape),
            loads and tuple(loads),
            variance,
            reading,
            crossbar.read_energy,
            crossbar.seed,
            crossbar.reads.clone(),
            fused,
            self.observer,
        )


def _by_group(crossbar: Layout, g: Tensor) -> Tensor:
    g = g.flatten(1)
    return g.unflatten(0, (crossbar.groups, -1)) if crossbar.groups > 1 else g


def _members(crossbar: Layout) -> Tensor:
    """Returns the conductances as written, of shape (2, devices in parallel, *weight.shape)."""
    if crossbar.bank is not None:
        return crossbar.bank.g
    return torch.stack([crossbar.g_pos, crossbar.g_neg])[:, None]


def read_variance(crossbar: Layout, sides: Tensor) -> Tensor:
    """Returns the variance of each weight's read noise. Each device has its own noise.

    `sides`, of shape (2, ...), holds the part of each weight that each side of its pair gives.
    """
    model = crossbar.memristor
    if crossbar.bank is None and not model.defines("read_deviation"):
        return (model.read_noise * sides).square().sum(0)
    members = _members(crossbar)
    shares = (members / members.sum(1, True)).nan_to_num()
    relative = (shares * model.read_deviation(members, crossbar.reading.age)).square().sum(1)
    return (sides.square() * relative.view_as(sides)).sum(0)


def _anew(crossbar: Layout, g: Tensor) -> Sensed:
    m, r = crossbar.memristor, crossbar.reading

    def after(age: float) -> Tensor:
        found = g
        if age and (crossbar.bank is not None or m.defines("aged")):
            found, age = g * _share_left(crossbar).view_as(g), 0.0
        found = sense(
            found,
            crossbar.seed,
            age,
            m.drift,
            m.drift_spread,
            r.tile or 0,
            r.wire_resistance,
            m.g_max,
        )
        crossbar.mirror(found[0], found[1])
        return found

    g_pos, g_neg = after(r.age)
    if not r.compensate_drift:
        return Sensed(g_pos, g_neg, crossbar.gain)
    return Sensed(g_pos, g_neg, crossbar.gain * compensation(torch.sub(*after(0.0)), g_pos - g_neg))


@torch.compiler.disable
def _share_left(crossbar: Layout) -> Tensor:
    members = _members(crossbar)
    aged = crossbar.memristor.aged(
        members, crossbar.reading.age, trait_draws(members, crossbar.seed)
    )
    return (aged.sum(1) / members.sum(1)).nan_to_num()
