"""The built-in device model. Its native form is in cpp_ext/common/device.h."""

import dataclasses
import functools
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, Self

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop._settings import choice, flag, marked, number, setting
from memtorch_eqprop.devices.loading import from_fields, from_file
from memtorch_eqprop.devices.model import DeviceModel, Devices
from memtorch_eqprop.devices.response import along_formula, along_table
from memtorch_eqprop.ops.kernels import changed, has_kernel
from memtorch_eqprop.ops.random import Draws
from memtorch_eqprop.ops.settings import MAX_KNOTS
from memtorch_eqprop.ops.streams import Trait

# Each of these follows `spread` unless it is set. The ends of the range first follow range_spread.
PARTIAL_SPREADS = ("range_spread", "g_min_spread", "g_max_spread", "step_spread")
_SHARE, _POSITIVE = number(0, 1), number(positive=True)
# What is stored of every device, in this order. A field that is not listed here is stored only
# where it differs from its default, so that adding one changes no file and no sweep's trials.
ALWAYS_STORED = """
    g_min g_max levels polarity set_threshold reset_threshold set_voltage reset_voltage pulse_width
    pulse_energy nonlinearity_up nonlinearity_down curve_up curve_down asymmetry spread range_spread
    step_spread threshold_spread cycle_noise stuck_low stuck_high read_noise drift drift_spread
""".split()  # noqa: SIM905


@has_kernel
@dataclass(frozen=True, kw_only=True)
class Memristor(DeviceModel):
    """A kind of memristor and the pulses that drive it, in SI units.

    After p of the `levels - 1` pulses that cross its range, a device has covered the share
    (1 - exp(-v p / (levels - 1))) / (1 - exp(-v)) of it, where v is that direction's nonlinearity.

    >>> Memristor.preset("tbfe", spread=0.1).levels
    128

    Args:
        g_min: Lowest conductance, in siemens.
        g_max: Highest conductance, in siemens. Infinity makes the device ideal.
        levels: Conductances from g_min to g_max, or null for a continuous device.
        polarity: A bipolar device goes by a pulse's sign, a unipolar one by its size.
        set_threshold: Voltage above which the conductance rises.
        reset_threshold: Voltage beyond which it falls; negative on a bipolar device.
        set_voltage: Amplitude of a pulse that is meant to raise the conductance.
        reset_voltage: Amplitude of a pulse that is meant to lower it.
        pulse_width: Length of a pulse, in seconds.
        pulse_energy: Joules per pulse, or null for V^2 G t at mid range.
        nonlinearity_up: 0 is linear; above 0, steps shrink on the way up.
        nonlinearity_down: The same on the way down.
        curve_up: In place of that formula, a table: the share of the range that is covered after
            equal shares of the pulses, from 0 to 1. Its differences are the steps along the way.
        curve_down: The same on the way down, also from 0 to 1.
        asymmetry: Steps up are 1 + asymmetry times as long, and steps down 1 - asymmetry.
        spread: Relative deviation from device to device of both the range and the step.
        range_spread: That of g_min and of g_max alone, or null to follow spread.
        g_min_spread: That of g_min alone, or null to follow range_spread.
        g_max_spread: That of g_max alone, or null to follow range_spread.
        step_spread: That of the share of the range per pulse alone, or null to follow spread.
        threshold_spread: Relative deviation of each threshold from device to device.
        cycle_noise: Relative deviation of the step from pulse to pulse.
        range_noise: The deviation that each pulse adds, as a share of the range.
        stuck_low: The share of the devices that stay at the bottom of their range.
        stuck_high: The share that stay at the top.
        read_noise: Relative deviation of a conductance from read to read.
        drift: The exponent v of G (1 + age / 1 s)^-v, where age is that of the reading.
        drift_spread: Relative deviation of that exponent from device to device.
        set_overdrive: The volts beyond set_threshold at which a pulse raises the device by one
            level. The step then follows the voltage. With null, it does not.
        reset_overdrive: The same beyond reset_threshold, as a positive number.
        overdrive_exponent: The step goes with this power of the volts beyond the threshold.
        step_width: The seconds in which a pulse moves the device by one level. The step is then
            proportional to pulse_width. With null, it is not.
        abrupt_reset: Whether one reset pulse takes the device to the bottom of its range.
        endurance: The median number of pulses after which a device sticks, or null for no limit.
        endurance_spread: The deviation of that number's logarithm from device to device.
        half_select: Whether the other devices on a pulsed row or column see half of the voltage.
        parallel: The devices on each side of a synapse, whose conductances add up.
    """

    polarity: Literal["bipolar", "unipolar"] = setting("bipolar", choice("bipolar", "unipolar"))
    set_threshold: float = setting(1.0, _POSITIVE)
    reset_threshold: float = -1.0
    nonlinearity_up: float = setting(0.0, number(-20, 20), flaw="bend")
    nonlinearity_down: float = setting(0.0, number(-20, 20), flaw="bend")
    curve_up: tuple[float, ...] | None = setting(None, flaw="bend")
    curve_down: tuple[float, ...] | None = setting(None, flaw="bend")
    asymmetry: float = setting(0.0, number(-1, 1), flaw="bend")
    spread: float = setting(0.0, _SHARE, flaw="spread", role="range")
    range_spread: float | None = setting(None, _SHARE, flaw="spread", role="range")
    g_min_spread: float | None = setting(None, _SHARE, flaw="spread", role="range")
    g_max_spread: float | None = setting(None, _SHARE, flaw="spread", role="range")
    step_spread: float | None = setting(None, _SHARE, flaw="spread", role="range")
    threshold_spread: float = setting(0.0, _SHARE, flaw="spread")
    cycle_noise: float = setting(0.0, number(0, 100), flaw="noise")
    range_noise: float = setting(0.0, _SHARE, flaw="noise")
    stuck_low: float = setting(0.0, _SHARE, flaw="yield", role="range")
    stuck_high: float = setting(0.0, _SHARE, flaw="yield", role="range")
    set_overdrive: float | None = setting(None, _POSITIVE, role="drive")
    reset_overdrive: float | None = setting(None, _POSITIVE, role="drive")
    overdrive_exponent: float = setting(1.0, number(0, 20))
    step_width: float | None = setting(None, _POSITIVE, role="drive")
    abrupt_reset: bool = setting(False, flag, flaw="bend")

    def __post_init__(self) -> None:
        for way in ("up", "down"):
            object.__setattr__(self, f"curve_{way}", self._curve(way))
        if self.ideal:
            real = *marked(Memristor, "flaw"), *Memristor.fields_for("read", "drive")
            for name in ("levels", "g_min", "pulse_energy", *real):
                if getattr(self, name) and name != "endurance_spread":  # which is merely idle
                    raise InputError(
                        f"An ideal device has no {name}. Leave it out, or use a real one like tbfe."
                    )
        super().__post_init__()
        if self.polarity == "unipolar":
            check_number("A unipolar reset_threshold", self.reset_threshold, self.set_threshold)
        else:
            check_number("A bipolar reset_threshold", self.reset_threshold, high=0)
        check_number("stuck_low + stuck_high", self.stuck_low + self.stuck_high, 0, 1)

    def _curve(self, way: str) -> tuple[float, ...] | None:
        name = f"curve_{way}"
        if (given := getattr(self, name)) is None:
            return None
        knots = list(given) if isinstance(given, Iterable) else []
        for knot in knots:
            check_number(f"Each value of {name}", knot, 0, 1)
        rises = all(a < b for a, b in pairwise(knots))
        if not (2 <= len(knots) <= MAX_KNOTS and rises and knots[0] == 0 and knots[-1] == 1):
            raise InputError(f"{name} must list up to {MAX_KNOTS} values that rise from 0 to 1.")
        if getattr(self, f"nonlinearity_{way}"):
            raise InputError(f"{name} replaces nonlinearity_{way}. Set one of them to null or 0.")
        return tuple(map(float, knots))

    def spread_of(self, trait: str) -> float:
        """Returns the relative spread of "g_min", "g_max" or "step".

        Of the fields that apply to that trait, the most specific one that is set counts.
        """
        between = [] if trait == "step" else [self.range_spread]
        candidates = getattr(self, f"{trait}_spread"), *between, self.spread
        return next(spread for spread in candidates if spread is not None)

    def direction(self, volts: float, set_at: Any, reset_at: Any) -> Tensor:
        """Returns which way a pulse moves devices with these thresholds: +1, -1 or 0."""
        set_at, reset_at = (torch.as_tensor(t, dtype=torch.float64) for t in (set_at, reset_at))
        if self.polarity == "unipolar":
            return torch.where(reset_at <= abs(volts), -1.0, (set_at < abs(volts)).double())
        return (set_at < volts).double() - (reset_at > volts).double()

    @property
    def width_factor(self) -> float:
        """What the width of a pulse multiplies its step by."""
        return self.pulse_width / self.step_width if self.step_width else 1.0

    def response(self, volts: float, set_at: Any, reset_at: Any) -> Tensor:
        """Returns the signed steps by which a pulse of `volts` moves devices with these thresholds.

        This is eq. 2 of Bennett et al. 2017, with a power law for their f.
        """
        direction = self.direction(volts, set_at, reset_at)
        steps = direction * self.width_factor
        usuals = self.set_overdrive, self.reset_overdrive
        for way, at, usual in zip((1, -1), (set_at, reset_at), usuals, strict=True):
            if usual:
                factor = (abs(abs(volts) - abs(at)) / usual) ** self.overdrive_exponent
                steps = torch.where(direction == way, steps * factor, steps)
        return steps

    @functools.lru_cache(256)  # noqa: B019 (a device model is small)
    def features(self) -> frozenset[str]:
        """Returns the settings that a kernel must support to stand in for this device."""
        used = changed("memristor", self)
        return used if self.half_selected() else used - {"memristor.half_select"}

    def half_selected(self) -> Self | None:
        safe = max(abs(self.set_voltage), abs(self.reset_voltage)) / 2 < self.read_limit
        certain = type(self) is Memristor and not self.threshold_spread
        return None if safe and certain else super().half_selected()

    def draw(self, random: Draws) -> Devices:
        """Returns the traits of some devices, with their spreads and faults.

        It adds the traits `on_set` and `on_reset`: the signed steps that each kind of pulse causes.
        """
        d = super().draw(random)
        d.low = self.g_min * random.factor(self.spread_of("g_min"), Trait.LOW)
        d.high = self.g_max * random.factor(self.spread_of("g_max"), Trait.HIGH)
        d.high = d.high.maximum(d.low + 0.1 * (self.g_max - self.g_min))
        step = random.factor(self.spread_of("step"), Trait.STEP)
        d.steps = (self.steps / step).round().clamp(min=1)
        if self.stuck_low or self.stuck_high:
            lot = random.uniform(Trait.STUCK).double()
            d.stuck = (lot >= 1 - self.stuck_high).double() - (lot < self.stuck_low).double()
        spread = self.threshold_spread
        set_at = self.set_threshold * random.factor(spread, Trait.SET_THRESHOLD)
        reset_at = self.reset_threshold * random.factor(spread, Trait.RESET_THRESHOLD)
        d.on_set = self.response(self.set_voltage, set_at, reset_at) * (d.stuck == 0)
        d.on_reset = self.response(self.reset_voltage, set_at, reset_at) * (d.stuck == 0)
        return d

    def pulse(self, g: Tensor, count: Tensor, devices: Devices, random: Draws) -> Tensor:
        """Returns the conductances, in siemens, after `count` pulses. See `DeviceModel.pulse`."""
        each = torch.where(count > 0, devices.on_set, devices.on_reset)
        direction, size = each.sign(), (count * each).abs()
        noise = self.cycle_noise * size.sqrt() * random.normal() if self.cycle_noise else 0
        travel = ((size + noise) * (1 + direction * self.asymmetry) / devices.steps).clamp(-1, 1)

        def advance(gap: Tensor, nonlinearity: float, curve: tuple[float, ...] | None) -> Tensor:
            place = gap / (devices.high - devices.low)
            if curve:
                return along_table(place, travel, curve)
            return along_formula(place, travel, nonlinearity)

        up = advance(g - devices.low, self.nonlinearity_up, self.curve_up)
        down = 1 - advance(devices.high - g, self.nonlinearity_down, self.curve_down)
        level = torch.where(direction > 0, up, 0 if self.abrupt_reset else down).clamp(0, 1)
        if self.range_noise:
            level = (level + self.range_noise * size.sqrt() * random.normal(0)).clamp(0, 1)
        # A regular device stays on its levels exactly, however often it goes up and down.
        if self.levels and self._regular:
            level = (level * devices.steps).round() / devices.steps
        return torch.where(direction == 0, g, devices.conductance(level))

    @property
    def _regular(self) -> bool:
        """Whether every pulse that moves a device moves it by the same step."""
        noisy = self.cycle_noise or self.range_noise
        driven = self.set_overdrive or self.reset_overdrive or self.width_factor != 1
        return not (noisy or driven or any(getattr(self, f) for f in Memristor.fields_for("bend")))

    def _write_errors(self) -> tuple[float, ...]:
        bend = max(abs(self.nonlinearity_up), abs(self.nonlinearity_down), 1e-3)
        curves = filter(None, (self.curve_up, self.curve_down))
        tabled = [(b - a) * (len(curve) - 1) for curve in curves for a, b in pairwise(curve)]
        largest = max([bend / -math.expm1(-bend), *tabled])
        return largest / self.steps, self.cycle_noise / self.steps, self.range_noise

    @property
    def read_limit(self) -> float:
        return min(self.set_threshold, abs(self.reset_threshold))

    def describe(self) -> dict[str, Any]:
        """Returns the plain data from which `memristor=` makes this device again."""
        if type(self) is not Memristor:
            return super().describe()
        values = dataclasses.asdict(self)
        changed = (f.name for f in dataclasses.fields(self) if values[f.name] != f.default)
        return {name: values[name] for name in (*ALWAYS_STORED, *changed)}

    @classmethod
    def preset(cls, name: str, **changes: Any) -> Self:
        """Returns the preset of this name, with any fields changed."""
        return from_fields({"preset": name, **changes}, cls)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Returns the device in a YAML file of fields, which may start from a `preset`."""
        return from_file(path, cls)
