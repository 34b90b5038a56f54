"""Which stages a crossbar's reads go through, and in which order."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from memtorch_eqprop.crossbar.layout import Layout
from memtorch_eqprop.crossbar.reading.converters import (
    InputConverters,
    OutputConverters,
    compensated,
)
from memtorch_eqprop.crossbar.reading.drift import Drift, compensation
from memtorch_eqprop.crossbar.reading.matrix import AnalogMatrix
from memtorch_eqprop.crossbar.reading.meter import EnergyMeter
from memtorch_eqprop.crossbar.reading.noise import Noise, is_proportional, read_variance
from memtorch_eqprop.crossbar.reading.settings import Reading
from memtorch_eqprop.crossbar.reading.stage import BuiltIn, Own, Read
from memtorch_eqprop.crossbar.reading.wires import Wires
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.ops import features
from memtorch_eqprop.ops.analog import pair_moments
from memtorch_eqprop.ops.kernels import Kernel, has_kernel, named
from memtorch_eqprop.ops.torch_internals import in_forward_mode, transforming
from memtorch_eqprop.ops.transforms import add_to

_SIGNALS = Kernel(
    "reading",
    features.CONVERTERS
    | features.METER
    | named("reading", "tile")
    | {features.NOISE, features.UNEVEN_NOISE, features.TRAINS, features.MASK, features.SYMMETRY},
)


def stages_of(model: DeviceModel, r: Reading) -> Iterator[BuiltIn]:
    """Yields the active stages. Conductances, inputs and outputs each meet them in this order."""
    if r.age and model.drifts:
        yield Drift(r.age)
    if r.input_bits or r.input_range:
        yield InputConverters(r.input_bits, r.input_range)
    if model.reads_noisily:
        yield Noise(model.defines("read_deviation"))
    for place, stage in enumerate(r.stages):
        yield Own(stage, place)
    if r.tile and r.wire_resistance:
        yield Wires(r.tile, r.wire_resistance)
    if r.voltage:
        yield EnergyMeter(r.voltage, r.duration, r.input_range)
    if r.output_bits or r.output_range:
        yield OutputConverters(r.output_bits, r.output_range, r.tile)


class Sensed(NamedTuple):
    """The conductances that a read finds, and the gain in weight per siemens.

    Each side has the shape ([groups,] outputs, inputs).
    """

    g_pos: Tensor
    g_neg: Tensor
    gain: Tensor | float


@has_kernel
class ReadPath:
    """The stages of one crossbar.

    Attributes:
        on_conductances, on_inputs, on_outputs: Those that act on each. With none, reads are exact.
        observer: During calibration, a function that gets each signal that enters a converter.
        calibrated: The input range and the output range that calibration found, or None for one
            that it did not set. They are saved in the state dict.
    """

    observer: Callable[[int, Tensor], None] | None = None
    calibrated: tuple[float | None, ...] = (None, None)

    def __getstate__(self) -> dict[str, Any]:
        """The rest follows from the crossbar's settings."""
        return {"calibrated": self.calibrated}

    def arrange(self, model: DeviceModel, reading: Reading) -> None:
        """Takes up the stages of these settings."""
        stages = list(stages_of(model, reading))
        self.on_conductances, self.on_inputs, self.on_outputs = (
            tuple(stage for stage in stages if stage.defines(method))
            for method in ("conductances", "inputs", "outputs")
        )
        self._features = _features(stages)
        self._signal_features = _features(self.on_inputs + self.on_outputs)
        self._last: tuple[Any, Tensor, Sensed] | None = None

    def features(self) -> frozenset[str]:
        """Returns what a kernel must support to stand in for these reads."""
        return self._features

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
        """Returns what a read finds. It reuses the result until a conductance changes."""
        sides = [crossbar.by_group(g) for g in (crossbar.g_pos, crossbar.g_neg)]
        if not self.on_conductances:
            return Sensed(sides[0], sides[1], crossbar.gain)
        g = torch.stack(sides)
        if torch.compiler.is_compiling() or transforming():
            return self._anew(crossbar, g)
        key = crossbar.gain, int(crossbar.seed), g.device, g.dtype
        if not (self._last and self._last[0] == key and torch.equal(self._last[1], g)):
            self._last = key, g, self._anew(crossbar, g)
        return self._last[2]

    def _anew(self, crossbar: Layout, g: Tensor) -> Sensed:
        read = Read(crossbar=crossbar, gain=crossbar.gain)

        def through(stages: Sequence[BuiltIn]) -> Tensor:
            found = g
            for stage in stages:
                found = stage.conductances(found, read)
            if stages:
                crossbar.mirror(found[0], found[1])
            return found

        g_pos, g_neg = through(self.on_conductances)
        if not crossbar.reading.compensate_drift:
            return Sensed(g_pos, g_neg, crossbar.gain)
        fresh = through([stage for stage in self.on_conductances if not isinstance(stage, Drift)])
        return Sensed(g_pos, g_neg, crossbar.gain * compensation(torch.sub(*fresh), g_pos - g_neg))

    def matrix(self, crossbar: Layout, weight: Tensor) -> AnalogMatrix:
        """Starts a read, and returns the matrix to multiply by."""
        (g_pos, g_neg, gain), model = self.sensed(crossbar), crossbar.memristor
        reading = crossbar.reading
        traced = torch.compiler.is_compiling() or transforming() or in_forward_mode()
        fused = not (self.observer or traced) and _SIGNALS.serves(
            [crossbar, reading], crossbar.g_pos, uses=self._signal_features
        )
        variance: Tensor | None = None
        loads: Any = None
        if fused:
            variance, *loads = pair_moments(g_pos, g_neg, float(gain) * model.read_noise)
            if isinstance(gain, Tensor):
                limit = compensated(reading.output_range, Read(crossbar=crossbar, gain=gain))
                reading = dataclasses.replace(reading, output_range=limit)
        elif reading.voltage:
            loads = [(g_pos + g_neg).sum(axis) for axis in (-1, -2)]
        if not model.reads_noisily:
            variance = None
        elif not (fused and is_proportional(crossbar)):
            variance = read_variance(crossbar, gain * torch.stack([g_pos, g_neg]))
        add_to(crossbar.reads, 1)
        return AnalogMatrix(
            crossbar=crossbar,
            gain=gain,
            number=crossbar.reads.clone(),
            loads=loads and tuple(loads),
            variance=variance,
            observer=self.observer,
            weight=weight.reshape(g_pos.shape),
            on_inputs=self.on_inputs,
            on_outputs=self.on_outputs,
            fused=fused,
            reading=reading,
            energy=crossbar.read_energy,
            seed=crossbar.seed,
        )


Sensor = ReadPath  # its name in a model that release 0.2 pickled whole


def _features(stages: Sequence[BuiltIn]) -> frozenset[str]:
    return frozenset(name for stage in stages for name in stage.features())
