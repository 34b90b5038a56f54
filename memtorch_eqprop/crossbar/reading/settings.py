"""The circuits around a crossbar that read it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from memtorch_eqprop._errors import InputError, as_record
from memtorch_eqprop._settings import CheckedFields, number, setting
from memtorch_eqprop.crossbar.reading.stage import as_stage
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.ops.kernels import has_kernel
from memtorch_eqprop.ops.settings import ReadSettings


@has_kernel
@dataclass(frozen=True, kw_only=True)
class Reading(CheckedFields):
    """How a crossbar is read. By default, exactly. Read noise and drift belong to the `Memristor`.

    A converter of n bits has 2^n - 1 levels, evenly spaced from minus to plus its range.

    Args:
        input_bits: Of the converters that drive the inputs; null for none.
        input_range: The input that they clip at; null follows each vector's largest.
        output_bits: Of the converters at each tile's outputs; null for none.
        output_range: The output that they clip at; null follows each vector's largest.
        tile: The most inputs and outputs of one array; null for a single array.
        wire_resistance: Ohms of wire from one cell to the next.
        age: Seconds from programming to reading, in which the devices drift.
        compensate_drift: Whether each array's outputs are scaled back to their size just after
            programming, as calibration reads of one input at a time find it.
        voltage: Of an input at the end of its range. With it, the energy of reads is counted.
        duration: Seconds that one read takes.
        stages: Effects of your own: a `Stage`, its class_path, or a list of those.
    """

    input_bits: int | None = setting(None, number(2, 24, whole=True))
    input_range: float | None = setting(None, number(positive=True))
    output_bits: int | None = setting(None, number(2, 24, whole=True))
    output_range: float | None = setting(None, number(positive=True))
    tile: int | None = setting(None, number(1, 1024, whole=True))
    wire_resistance: float = setting(0.0, number(0, 1_000_000_000, unit="ohms"))
    age: float = setting(0.0, number(0, unit="seconds"))
    voltage: float | None = setting(None, number(positive=True))
    duration: float = setting(1e-7, number(positive=True, unit="seconds"))
    compensate_drift: bool = False
    stages: tuple[Any, ...] | Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        given = () if self.stages is None else self.stages
        given = given if isinstance(given, list | tuple) else [given]
        vars(self)["stages"] = tuple(map(as_stage, given))
        if self.wire_resistance and self.tile is None:
            raise InputError("wire_resistance needs the size of an array. Set tile, such as to 64.")

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out empty stages, so that an earlier release reads what is stored."""
        return {name: value for name, value in vars(self).items() if name != "stages" or value}

    def describe(self) -> dict[str, Any]:
        """Returns the plain data from which `reading=` makes it again."""
        plain = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "stages"}
        return plain | ({"stages": [s.describe() for s in self.stages]} if self.stages else {})

    @property
    def converts(self) -> bool:
        """Whether any converter rounds or clips a signal."""
        return bool(self.input_bits or self.input_range or self.output_bits or self.output_range)

    @property
    def ranges(self) -> tuple[float | None, float | None]:
        """The input range and the output range."""
        return self.input_range, self.output_range

    @property
    def split(self) -> bool:
        """Whether tiles matter: unless a stage acts on each one's outputs, they add up as one."""
        converts = self.output_bits or self.output_range
        return bool(self.tile and (converts or any(s.defines("outputs") for s in self.stages)))

    @property
    def resolution(self) -> float:
        """About the smallest change of a signal of size 1 that gets through both converters."""
        converters = (self.input_bits, self.input_range), (self.output_bits, self.output_range)
        return sum((limit or 1) / (2 ** (bits - 1) - 1) for bits, limit in converters if bits)

    def settings(self, deviation: float) -> ReadSettings:
        """Returns the settings for the native kernels. `deviation` is in weight per siemens."""
        ins, outs = (
            2 ** (bits - 1) - 1 if bits else 0 for bits in (self.input_bits, self.output_bits)
        )
        heat = (self.voltage or 0) ** 2 * self.duration
        return ReadSettings(
            ins, self.input_range or 0, outs, self.output_range or 0, deviation, heat
        )

    def check(self, memristor: DeviceModel) -> None:
        """Raises an `InputError` if this device cannot be read in this way."""
        if memristor.ideal and (self.wire_resistance or self.voltage):
            raise InputError(
                "An ideal device has no real conductance for wire_resistance or voltage to act on. "
                "Leave those out, or use a real one like tbfe."
            )
        threshold = memristor.read_limit
        if self.voltage and self.voltage >= threshold:
            raise InputError(
                f"A read voltage of {self.voltage:g} V would program the devices. "
                f"Keep it below their threshold of {threshold:g} V."
            )
        for stage in self.stages:
            stage.check(memristor)


EXACT = Reading()


def as_reading(value: Reading | Mapping[str, Any] | None) -> Reading:
    """Returns a `Reading` from an instance or its fields. None gives exact reads."""
    return as_record("reading", Reading, {} if value is None else value)
