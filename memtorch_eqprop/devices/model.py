"""The base class of device models."""

import dataclasses
import html
import inspect
import json
import math
import os
import reprlib
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Self

import torch
import yaml
from torch import Tensor

from memtorch_eqprop._classes import path_of
from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop._files import write_text
from memtorch_eqprop._settings import CheckedFields, flag, marked, number, optional, setting
from memtorch_eqprop.ops.random import Draws
from memtorch_eqprop.ops.reading import drifted
from memtorch_eqprop.ops.streams import Trait

FORMAT = 1
CONTINUOUS_STEPS = 1024  # a full pulse moves a continuous device by this share of its range


class Devices(SimpleNamespace):
    """The traits of some devices, each a tensor with a value for every device or one for all.

    A model adds any traits of its own as attributes.

    Attributes:
        low, high: The ends of each range, in siemens.
        steps: The pulses from one end to the other.
        stuck: -1 at the bottom of the range, +1 at the top, or 0.
        life: The pulses after which each one sticks. It exists only if there is an endurance, and
            the crossbar draws it.
    """

    low: Tensor
    high: Tensor
    steps: Tensor
    stuck: Tensor

    def __init__(self, **traits: Tensor) -> None:
        super().__init__(**traits)

    def conductance(self, level: Tensor) -> Tensor:
        """Returns the siemens at the share `level` of each range. A stuck device stays at its
        end.
        """
        level = (level + self.stuck).clamp(0, 1)
        return self.low * (1 - level) + self.high * level


@dataclass(frozen=True, kw_only=True)
class DeviceModel(CheckedFields):
    """A kind of device and the pulses that drive it, in SI units.

    A subclass is a frozen dataclass that defines `pulse`. It may add fields, and override `draw`
    and `energy_per_pulse`. A field that is declared with `setting` may carry these marks:

    - `flaw`: its group, such as "noise", "bend" or "spread". `assess` removes one group at a time.
    - `flawless`: its value without that flaw, unless that is zero, false or a default of null.
    - `role`: "read" if it leaves the stored conductances valid, "range" if it decides which
      conductances a device can hold, or "drive" if it makes the step follow the pulse.

    Args:
        g_min: Lowest conductance, in siemens.
        g_max: Highest conductance, in siemens.
        levels: Conductances from g_min to g_max, or null for a continuous device. The controller
            takes a pulse to move a device by one level.
        set_voltage: Amplitude of a pulse that is meant to raise the conductance.
        reset_voltage: Amplitude of a pulse that is meant to lower it.
        pulse_width: Length of a pulse, in seconds.
        pulse_energy: Joules per pulse, or null for V^2 G t at mid range.
        read_noise: Relative deviation of a conductance from read to read.
        drift: The exponent v of G (1 + age / 1 s)^-v, where age is that of the reading.
        drift_spread: Relative deviation of that exponent from device to device.
        endurance: The median number of pulses after which a device sticks, or null for no limit.
        endurance_spread: The deviation of that number's logarithm from device to device.
        half_select: Whether the other devices on a pulsed row or column see half of the voltage.
        parallel: The devices on each side of a synapse, whose conductances add up.
    """

    g_min: float = setting(check=number(0, 1000, unit="siemens"), role="range")
    g_max: float = setting(role="range")
    levels: int | None = setting(check=optional(number(2, 65536, whole=True)), role="range")
    set_voltage: float = setting(2.0, number())
    reset_voltage: float = setting(-2.0, number())
    pulse_width: float = setting(1e-6, number(0))
    pulse_energy: float | None = setting(None, number(0))
    read_noise: float = setting(0.0, number(0, 1), flaw="noise", role="read")
    drift: float = setting(0.0, number(0, 1), role="read")
    drift_spread: float = setting(0.0, number(0, 1), role="read")
    endurance: float | None = setting(None, number(1), flaw="endurance")
    endurance_spread: float = setting(0.0, number(0, 10), flaw="endurance")
    half_select: bool = setting(False, flag, flaw="half selection")
    parallel: int = setting(1, number(1, 64, whole=True), role="range")

    def __init_subclass__(cls) -> None:
        torch.serialization.add_safe_globals([cls])  # for checkpoints that hold hyperparameters

    def __post_init__(self) -> None:
        self._check_declared()
        super().__post_init__()
        if not self.ideal:
            check_number("g_max (siemens)", self.g_max, 1e-15, 1000)
            if self.g_max < 1.001 * self.g_min:
                raise InputError(f"g_max ({self.g_max:g} S) must exceed g_min ({self.g_min:g} S).")
        if self.parallel > 1 and (self.half_select or self.ideal):
            other = "half_select, since each needs a selector" if self.half_select else "ideal ones"
            raise InputError(f"Devices in parallel do not go with {other}. Set parallel to 1.")
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            # NumPy's types would not go into YAML or a checkpoint.
            value = value.tolist() if hasattr(value, "tolist") else value
            object.__setattr__(self, field.name, tuple(value) if type(value) is list else value)
            try:
                json.dumps(value)
            except TypeError:
                raise InputError(
                    f"{type(self).__name__}.{field.name} cannot be saved with the conductances. "
                    "Make it a number, a text or a tuple of those."
                ) from None

    def _check_declared(self) -> None:
        """Refuses a subclass whose values would be lost for lack of annotations or `@dataclass`."""
        names = {field.name for field in dataclasses.fields(self)}
        for kind in type(self).__mro__:
            own, hints = vars(kind), inspect.get_annotations(kind)
            declared = hints if "__dataclass_fields__" in own else {}
            if lost := [
                n
                for n in (*hints, *(names & own.keys()))
                if n not in declared and "ClassVar" not in str(hints.get(n))
            ]:
                raise InputError(
                    f"{kind.__name__}.{lost[0]} is no field, so it would be ignored or not saved. "
                    "Annotate it, and put @dataclass(frozen=True, kw_only=True) above the class."
                )

    @classmethod
    def fields_for(cls, *marks: str) -> list[str]:
        """Returns the names of the fields that have one of these flaws or roles."""
        found = (*marked(cls, "flaw").items(), *marked(cls, "role").items())
        return list({name: None for name, mark in found if mark in marks})

    def flaws(self) -> dict[str, dict[str, Any]]:
        """Returns, for each group of flaws that its class declares, the changes that remove it."""
        groups: dict[str, dict[str, Any]] = {}
        for name, group in marked(type(self), "flaw").items():
            flawless, value = marked(type(self), "flawless")[name], getattr(self, name)
            changes = groups.setdefault(group, {})
            if (value or 0) != (flawless or 0):
                changes[name] = flawless
        return groups

    @property
    def usual_error(self) -> float:
        """The usual error of a write and a read, as a share of the range."""
        errors = *self._write_errors(), 5 * self.read_noise
        return math.hypot(*errors) / math.sqrt(self.parallel)

    def _write_errors(self) -> tuple[float, ...]:
        """Returns the largest step and each noise of a pulse, as shares of the range."""
        return (1 / self.steps,)

    def draw(self, random: Draws) -> Devices:
        """Returns the traits of some devices. By default, they are all nominal."""
        one = random.factor(0)
        return Devices(
            low=self.g_min * one, high=self.g_max * one, steps=self.steps * one, stuck=0 * one
        )

    def pulse(self, g: Tensor, count: Tensor, devices: Devices, random: Draws) -> Tensor:
        """Returns the conductances after some pulses. All tensors have one shape, in float64.

        The crossbar keeps the result within each range, and keeps stuck devices where they are.

        Args:
            g: The conductances before, in siemens.
            count: The number of set pulses if positive, or of reset pulses if negative. It is a
                whole number unless `levels` is None.
            devices: What `draw` returned for these devices.
            random: New numbers for each call, for noise from pulse to pulse.
        """
        raise InputError(f"{type(self).__name__} has no response to a pulse. Define its pulse().")

    def aged(self, g: Tensor, age: float, random: Draws) -> Tensor:
        """Returns the conductances `g`, in siemens, as they are `age` seconds after the write.

        `random` gives each device the same numbers at every age.
        """
        return drifted(g, age, self.drift, self.drift_spread, random)

    def read_deviation(self, g: Tensor, age: float) -> Tensor | float:
        """Returns the relative noise of a read, for devices that were written to `g`."""
        return self.read_noise

    def write_error(self, g: Tensor) -> Tensor | None:
        """Returns the deviation in siemens that program-and-verify leaves around the targets `g`,
        if that has been measured. With None, each of its pulses is simulated."""
        return None

    def defines(self, method: str) -> bool:
        """Returns whether its class overrides a method: `aged`, `read_deviation` or
        `write_error`.
        """
        return getattr(type(self), method) is not getattr(DeviceModel, method)

    @property
    def drifts(self) -> bool:
        """Whether its conductance changes with the time since it was written."""
        return bool(self.drift) or self.defines("aged")

    @property
    def reads_noisily(self) -> bool:
        """Whether its conductance varies from read to read."""
        return bool(self.read_noise) or self.defines("read_deviation")

    def half_selected(self) -> Self | None:
        """Returns the same device under pulses of half the voltage, or None if none can move it."""
        if not self.half_select:
            return None
        halves = {name: getattr(self, name) / 2 for name in ("set_voltage", "reset_voltage")}
        return dataclasses.replace(self, **halves)

    @property
    def energy_per_pulse(self) -> float:
        """In joules: `pulse_energy`, or else the mean Joule heat of the two pulses at mid range."""
        if self.ideal or self.pulse_energy is not None:
            return self.pulse_energy or 0.0
        squared_volts = (self.set_voltage**2 + self.reset_voltage**2) / 2
        return squared_volts * (self.g_min + self.g_max) / 2 * self.pulse_width

    @property
    def read_limit(self) -> float:
        """The voltage from which a read would program the device."""
        return min(abs(self.set_voltage), abs(self.reset_voltage))

    @property
    def ideal(self) -> bool:
        """Whether the device is ordinary floating point: unbounded, continuous and noiseless."""
        return self.g_max == math.inf

    @property
    def steps(self) -> int:
        """The pulses that the controller expects to cross the range."""
        return CONTINUOUS_STEPS if self.levels is None else self.levels - 1

    def describe(self) -> dict[str, Any]:
        """Returns the plain data from which `memristor=` makes this device again."""
        return {"class_path": path_of(type(self)), "init_args": dataclasses.asdict(self)}

    def _repr_html_(self) -> str:
        """Shows a notebook the fields that are not at their defaults."""
        rows = (
            f"<tr><th>{field.name}</th><td>{html.escape(reprlib.repr(value))}</td></tr>"
            for field in dataclasses.fields(self)
            if (value := getattr(self, field.name)) != field.default
        )
        return f"<table><caption>{type(self).__name__}</caption>{''.join(rows)}</table>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the device to a YAML file, which `memristor=` accepts."""
        fields = {"format": FORMAT, **self.describe()}
        tabled = any(isinstance(value, tuple) for value in fields.values())
        text = yaml.safe_dump(fields, sort_keys=False, default_flow_style=None if tabled else False)
        write_text(Path(path), text)


def draw_pairs(model: DeviceModel, key: int, pairs: Tensor) -> Devices:
    """Returns the traits of the pairs with these flat indices, each of shape (2, pairs)."""
    index = torch.stack([2 * pairs, 2 * pairs + 1])
    traits = vars(model.draw(random := Draws(key, index)))
    if model.endurance:
        factor = (model.endurance_spread * random.normal(Trait.LIFE)).exp()
        traits = {"life": (model.endurance * factor).floor()} | traits
    like = {"dtype": torch.float64, "device": index.device}
    return Devices(**{k: torch.as_tensor(t, **like).expand(index.shape) for k, t in traits.items()})  # type: ignore[arg-type]
