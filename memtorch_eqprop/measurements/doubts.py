"""Reasons not to trust a fitted device, each as a sentence for its user."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.optimize import isotonic_regression

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.devices import Memristor
from memtorch_eqprop.formats.tables.headings import role_of
from memtorch_eqprop.measurements.comparison import simulate
from memtorch_eqprop.measurements.fitting import WAYS
from memtorch_eqprop.measurements.ramps import Ramp, by_device, directions
from memtorch_eqprop.measurements.traces import Trace
from memtorch_eqprop.measurements.units import NOT_RAMPS

LARGE_ERROR = 0.05  # of the range
_APART = 0.1  # of the range, between where one direction stops and the other starts


def require_ramps(ramps: Sequence[Ramp], place: str) -> None:
    """Refuses pure noise, or a device that only jumps. Even those can be cut into "ramps"."""
    scatter, jumps = [], []
    for ramp in ramps:
        level = isotonic_regression(ramp.g, increasing=ramp.direction > 0).x
        scatter.append(np.var(ramp.g - level) / np.var(ramp.g))
        jumps.append(np.abs(np.diff(ramp.g)).max() / np.ptp(ramp.g))
    short = np.median([len(ramp.g) for ramp in ramps]) < 12
    most = 0.6 if len(directions(ramps)) > 1 else 0.3
    if np.median(scatter) > most or (short and np.median(jumps) > 0.6 and np.mean(scatter) > 0.05):
        raise InputError(f"{place}: the readings scatter, and make no ramps. {NOT_RAMPS}")
    if np.percentile(jumps, 20) > 0.9:
        raise InputError(f"{place}: the readings jump between two states. {NOT_RAMPS}")


def refuse_endurance_log(trace: Trace, ramps: Sequence[Ramp]) -> None:
    counter = trace.companion("pulse")
    against = np.concatenate([ramp.direction * np.diff(ramp.g) < 0 for ramp in ramps]).mean()
    one_way = len(directions(ramps)) == 1
    if counter and role_of(counter.name) == "ramp" and one_way and against > 0.35:
        raise InputError(f"it has one reading for each cycle, as an endurance log has. {NOT_RAMPS}")


def doubts(ramps: Sequence[Ramp], device: Memristor, errors: Mapping[int, float]) -> list[str]:
    going = {way: [ramp for ramp in ramps if ramp.direction == way] for way in WAYS}
    found = []
    if missed := [f"{errors[w]:.1%} {WAYS[w]}" for w in WAYS if not errors[w] <= LARGE_ERROR]:
        found.append(
            f"The fit misses the measured ramps by much of their range: {' and '.join(missed)}. "
            "Results on this device may not hold for yours."
        )
    found += [*_unmet(going, device), *_abrupt(going, device)]
    found += [*_differing(going), *_drifting(ramps, device)]
    if (burst := np.median([np.median(np.diff(ramp.pulses)) for ramp in ramps])) >= 2:
        found.append(
            f"Each reading follows {burst:g} pulses. The levels between the readings, and the "
            "noise of a single pulse, are inferred."
        )
    few = [name for way, name in WAYS.items() if len(going[way]) < 3]
    if tabled := [name for name in few if getattr(device, f"curve_{name}")]:
        found.append(
            f"The table {' and '.join(tabled)} rests on fewer than three ramps, so it takes some "
            "noise for the device's shape. Measure more cycles."
        )
    return found


def _unmet(going: Mapping[int, Sequence[Ramp]], device: Memristor) -> Iterator[str]:
    def end(ramp: Ramp, last: bool) -> float:
        count = 1 + len(ramp.g) // 50
        return float(np.median(ramp.g[-count:]) if last else ramp.g[0])

    (bottom, top), (start, stop) = (
        [1e6 * np.median([end(ramp, last) for ramp in going[way]]) for last in (False, True)]
        for way in WAYS
    )
    noise = np.median([np.median(np.abs(np.diff(ramp.g, 2))) for ramp in going[1]])
    allowed = _APART * (device.g_max - device.g_min) + 2 * noise / len(going[1]) ** 0.5
    if max(abs(top - start), abs(stop - bottom)) > 1e6 * allowed:
        overlap = "do not overlap" if max(bottom, stop) >= min(top, start) else "do not meet"
        yield (
            f"The ramps {overlap}: up runs from {bottom:.4g} to {top:.4g} uS, and down from "
            f"{start:.4g} to {stop:.4g} uS. The model has one range for both, which is "
            f"{1e6 * device.g_min:.4g} to {1e6 * device.g_max:.4g} uS."
        )


def _abrupt(going: Mapping[int, Sequence[Ramp]], device: Memristor) -> Iterator[str]:
    """Yields a warning if the first measured pulse moves much further than the model's does.

    A table has only so many points, so it spreads a single large step over several pulses.
    """
    span = device.g_max - device.g_min
    for way, name in WAYS.items():
        firsts = [way * (r.g[1] - r.g[0]) / span for r in going[way] if 0.5 < r.pulses[1] < 1.5]
        first = float(np.median(firsts)) if firsts else 0.0
        noise = np.median([np.median(np.abs(np.diff(r.g, 2))) for r in going[way]]) / span
        if first > 0.1 + 3 * noise:
            own = way * np.diff(simulate(device, [way], 200).mean(1)).item() / span
            if first > 2 * own:
                yield (
                    f"The first pulse {name} covers {first:.0%} of the range, but only {own:.0%} "
                    "in the model. Results on this device may be too good."
                )


def _differing(going: Mapping[int, Sequence[Ramp]]) -> Iterator[str]:
    for name, trait, unit in (("volts", "amplitude", " V"), ("widths", "width", "")):
        for ramps in going.values():
            given = [getattr(ramp, name) for ramp in ramps if getattr(ramp, name) is not None]
            sizes = np.abs(np.concatenate(given or [[]]))
            sizes = sizes[sizes > 0]
            if len(sizes) and np.ptp(np.percentile(sizes, [5, 95])) > 0.05 * np.median(sizes):
                yield (
                    f"The pulses differ: their {trait} runs from {sizes.min():.3g} to "
                    f"{sizes.max():.3g}{unit}. The model sends identical ones, which need not give "
                    "these curves."
                )
                break


def _drifting(ramps: Sequence[Ramp], device: Memristor) -> Iterator[str]:
    """Yields a warning if a device's ramps up change steadily from cycle to cycle."""
    for name, own in by_device(ramps).items():
        rising = [ramp for ramp in own if ramp.direction > 0]
        if len(rising) < 5:
            continue
        lengths, span = [ramp.pulses[-1] for ramp in rising], 1e6 * (device.g_max - device.g_min)
        courses = (
            ("the ramps' length", lengths, 0.2 * np.median(lengths), "pulses"),
            ("the bottom", [1e6 * ramp.g[0] for ramp in rising], _APART * span, "uS"),
            ("the top", [1e6 * ramp.g[-1] for ramp in rising], _APART * span, "uS"),
            ("the middle of a ramp", [1e6 * ramp.g.mean() for ramp in rising], _APART * span, "uS"),
        )
        for what, values, notable, unit in courses:
            line = np.polyval(np.polyfit(cycles := np.arange(len(values)), values, 1), cycles)
            chance = np.std(values - line, ddof=2) * (12 / len(values)) ** 0.5
            if abs(line[-1] - line[0]) > max(notable, 4 * chance):
                first, last = (round(x) if unit == "pulses" else f"{x:.3g}" for x in line[[0, -1]])
                yield (
                    f"Device {name[:40]} drifts over its {len(rising)} cycles: {what} goes from "
                    f"{first} to {last} {unit}. The model is their mean, and does not drift."
                )
                return
