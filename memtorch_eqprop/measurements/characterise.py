"""From files of measurements to a device, with all that its user should know about the fit."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from memtorch_eqprop._errors import NoEffectWarning, check_number, warn
from memtorch_eqprop._files import MEGABYTE, read_text, write_text
from memtorch_eqprop.devices import DeviceModel, Memristor
from memtorch_eqprop.measurements.comparison import compare
from memtorch_eqprop.measurements.doubts import doubts, require_ramps
from memtorch_eqprop.measurements.fitting import WAYS, fit
from memtorch_eqprop.measurements.grouping import missing_ramps
from memtorch_eqprop.measurements.ramps import Ramp

MAX_PULSES = 200_000  # in a ramp
PULSE = {"set_voltage": "V", "reset_voltage": "V", "pulse_width": "s", "pulse_energy": "J"}
# The prefixes of the fields that a summary leaves out of its "also" row. It either gives them in
# its own words, or they can do no harm.
_SUMMED_UP = (
    "g_",
    "levels",
    "nonlin",
    "curve",
    "asym",
    "cycle",
    "range",
    "spread",
    "step_spread",
    "pulse",
    "polarity",
    "set_vol",
    "reset_vol",
    "set_thr",
    "reset_thr",
)
_WARNING = "# WARNING: "


class Fitted(NamedTuple):
    """A device, its summary by heading, the reasons to doubt it, and its curves."""

    memristor: DeviceModel
    rows: dict[str, str]
    warnings: list[str]
    figure: Figure

    def save(self, path: Path) -> None:
        """Writes the device file, with the warnings as comments at its top."""
        self.memristor.save(path)
        lines = ("".join(c if c.isprintable() else " " for c in text) for text in self.warnings)
        write_text(path, "".join(f"{_WARNING}{line}\n" for line in lines) + path.read_text("utf-8"))


def warnings_in(device_file: Path) -> list[str]:
    return re.findall(f"^{_WARNING}(.*)", read_text(device_file, MEGABYTE), re.MULTILINE)


def characterise(
    ramps: Sequence[Ramp],
    place: str,
    *,
    response: str = "auto",
    ends: Sequence[float] | None = None,
    mirror: bool = False,
    pulse: Mapping[str, float] = {},
) -> Fitted:
    """Returns the device that fits these ramps, with its summary, warnings and figure.

    `place` names the files in messages. `ends` are the lowest and highest conductance, in siemens,
    if the readings are normalised. `pulse` has any of the fields in `PULSE`.
    """
    check_number("The number of pulses in a ramp", max(r.pulses[-1] for r in ramps), 1, MAX_PULSES)
    require_ramps(ramps, place)
    images = missing_ramps(ramps, mirror)
    if mirror and not images:
        text = "--mirror has no effect, since both directions were measured. Leave it out."
        warn(NoEffectWarning(text, "--mirror"))
    ramps = [*ramps, *images]
    found = fit(ramps, response)
    if ends:
        low, high = found.fields["g_min"], found.fields["g_max"]
        scale = (ends[1] - ends[0]) / (high - low)
        ramps = [r._replace(g=ends[0] + (r.g - low) * scale) for r in ramps]
        found = fit(ramps, response)  # again, since spread and noise are relative
        found.fields["g_min"], found.fields["g_max"] = ends
    rounded: Any = {
        name: max(float(f"{found.fields[name]:.6g}"), 0.0) for name in ("g_min", "g_max")
    }
    known = _amplitudes(ramps) | dict(pulse)
    memristor = Memristor(**found.fields | rounded, **_pulses(known))
    errors, figure = compare(ramps, memristor)

    rows = summary(memristor)
    if found.read_noise:
        rows["read noise"] = (
            f"left out; --model.memristor.read_noise {found.read_noise:.2g} adds it"
        )
    guessed = [name for name in list(PULSE)[:3] if name not in known]
    if guessed and "pulse_energy" not in known:
        flags = (f"--{name.replace('_', '-')} {getattr(memristor, name):g}" for name in guessed)
        rows["energy"] += f", ASSUMING {' '.join(flags)}"
    each = ", ".join(f"{errors[way]:.2%} {name}" for way, name in WAYS.items())
    rows["fit error"] = f"{each} (RMS of the mean curves, over the range)"
    said = doubts(ramps, memristor, errors)
    if images:
        said.append(
            f"The ramps {WAYS[images[0].direction]} were not measured. They are mirror images of "
            "the others, and real devices are rarely so even."
        )
    return Fitted(memristor, rows, said, figure)


def _amplitudes(ramps: Sequence[Ramp]) -> dict[str, float]:
    """Returns the usual voltages of the pulses, where the files give them."""
    found = {}
    for way, name in zip(WAYS, ("set_voltage", "reset_voltage"), strict=True):
        given = [r.volts for r in ramps if r.direction == way and r.volts is not None]
        sizes = np.abs(np.concatenate([np.empty(0), *given]))
        if (sizes > 0).any():
            found[name] = way * float(f"{np.median(sizes[sizes > 0]):.3g}")
    return found


def _pulses(given: Mapping[str, float]) -> dict[str, Any]:
    """Returns the fields of the pulses and the thresholds.

    The curves do not show the thresholds, so each is put at half of its pulse's voltage.
    """
    fields = dict(given)
    for kind, sign in (("set", 1), ("reset", -1)):
        volts = abs(fields.get(f"{kind}_voltage", Memristor.set_voltage))
        check_number(f"The size of --{kind}-voltage", volts, positive=True)
        if sign * fields.get(f"{kind}_voltage", 0) < 0:
            text = (
                f"The sign of --{kind}-voltage has no effect: the device is taken to be bipolar, "
                f"with {sign * volts:g} V to {kind} it. Edit the device file if it is not."
            )
            warn(NoEffectWarning(text, f"--{kind}-voltage"))
        fields |= {f"{kind}_voltage": sign * volts, f"{kind}_threshold": sign * volts / 2}
    return fields


def summary(m: Memristor) -> dict[str, str]:
    rows = {"range": f"{1e6 * m.g_min:.4g} to {1e6 * m.g_max:.4g} uS"}
    rows["levels"] = str(m.levels or "continuous")
    for way, name in WAYS.items():
        curve, bend = getattr(m, f"curve_{name}"), getattr(m, f"nonlinearity_{name}")
        shape = f"a table of {len(curve) - 1} steps" if curve else f"nonlinearity {bend:g}"
        rows[name] = f"{m.steps / max(1 + way * m.asymmetry, 1e-9):.0f} pulses, {shape}"
    rows["cycle noise"] = f"{m.cycle_noise:.1%} of a step"
    rows["cycle noise"] += f", and {m.range_noise:.1%} of the range" * bool(m.range_noise)
    low, high, step = map(m.spread_of, ("g_min", "g_max", "step"))
    ends = f"{low:.1%} of the range" if low == high else f"{low:.1%} of g_min, {high:.1%} of g_max"
    known = m.step_spread is not None or low or high or step
    rows["spread"] = f"{ends}, {step:.1%} of the step" if known else "unknown from one device"
    others = (f for f in dataclasses.fields(m) if not f.name.startswith(_SUMMED_UP))
    changed = [f"{f.name} {value}" for f in others if (value := getattr(m, f.name)) != f.default]
    rows |= {"also": ", ".join(changed)} if changed else {}
    rows["energy"] = f"{m.energy_per_pulse:.3g} J a pulse"
    return rows
