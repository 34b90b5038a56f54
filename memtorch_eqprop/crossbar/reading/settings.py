"""The circuits around a crossbar that read it."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from memtorch_eqprop._errors import InputError, as_record, check_number
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.ops.analog import MOST_BITS
from memtorch_eqprop.ops.kernels import changed, has_kernel, named
from memtorch_eqprop.ops.settings import ReadSettings


@has_kernel
@dataclass(frozen=True, kw_only=True)
class Reading:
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
    """

    input_bits: int | None = None
    input_range: float | None = None
    output_bits: int | None = None
    output_range: float | None = None
    tile: int | None = None
    wire_resistance: float = 0.0
    age: float = 0.0
    voltage: float | None = None
    duration: float = 1e-7
    compensate_drift: bool = False

    def __post_init__(self) -> None:
        for name in ("input_bits", "output_bits"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), 2, 24, whole=True)
        for name in ("input_range", "output_range", "voltage"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), positive=True)
        if self.tile is not None:
            check_number("tile", self.tile, 1, 1024, whole=True)
        check_number("wire_resistance (ohms)", self.wire_resistance, 0, 1_000_000_000)
        check_number("age (seconds)", self.age, 0)
        check_number("duration (seconds)", self.duration, positive=True)
        if self.wire_resistance and self.tile is None:
            raise InputError("wire_resistance needs the size of an array. Set tile, such as to 64.")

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
        """Whether tiles matter: without converters, their currents add up as those of one array."""
        return bool(self.tile and (self.output_bits or self.output_range))

    @property
    def resolution(self) -> float:
        """About the smallest change of a signal of size 1 that gets through both converters."""
        converters = (self.input_bits, self.input_range), (self.output_bits, self.output_range)
        return sum((limit or 1) / (2 ** (bits - 1) - 1) for bits, limit in converters if bits)

    @functools.lru_cache(256)  # noqa: B019 (a reading is small)
    def features(self) -> frozenset[str]:
        """Returns the settings that a kernel must support. A crossbar reports any drift itself."""
        idle = "age compensate_drift" + ("" if self.split or self.wire_resistance else " tile")
        used = changed("reading", self) - named("reading", idle)
        if max(self.input_bits or 0, self.output_bits or 0) > MOST_BITS:
            return used | {f"converters of over {MOST_BITS} bits"}
        return used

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


EXACT = Reading()


def as_reading(value: Reading | Mapping[str, Any] | None) -> Reading:
    """Returns a `Reading` from an instance or its fields. None gives exact reads."""
    return as_record("reading", Reading, {} if value is None else value)
