"""Finds the `Memristor` that would give these ramps."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression, least_squares

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.measurements.ramps import Ramp, by_device
from memtorch_eqprop.ops.settings import MAX_KNOTS

WAYS = {1: "up", -1: "down"}
BAD_FIT = 0.01  # a table replaces a formula that misses by this share of the range, beyond noise


class Response(NamedTuple):
    """The path of a device from one end of its range to the other, by formula or by table.

    `covered` and `travelled` are inverses. Both go from 0 to 1, in the ramp's direction.
    """

    bend: float = 0.0
    curve: np.ndarray | None = None

    def covered(self, travelled: np.ndarray) -> np.ndarray:
        """Returns the share of the range covered after this share of the pulses that cross it."""
        x = np.clip(travelled, 0, 1)
        if self.curve is not None:
            return np.interp(x, np.linspace(0, 1, len(self.curve)), self.curve)
        return np.expm1(-self.bend * x) / np.expm1(-self.bend) if self.bend else x

    def travelled(self, covered: np.ndarray) -> np.ndarray:
        x = np.clip(covered, 0, 1)
        if self.curve is not None:
            return np.interp(x, self.curve, np.linspace(0, 1, len(self.curve)))
        return -np.log1p(x * np.expm1(-self.bend)) / self.bend if self.bend else x


@dataclass
class Device:
    """One measured device. The dicts are by direction."""

    ramps: list[Ramp]
    low: float = 0.0
    high: float = 1.0
    steps: dict[int, float] = field(default_factory=dict)
    bends: dict[int, float] = field(default_factory=dict)

    def going(self, way: int) -> list[Ramp]:
        return [ramp for ramp in self.ramps if ramp.direction == way]

    def covered(self, ramp: Ramp) -> np.ndarray:
        share = (ramp.g - self.low) / (self.high - self.low)
        return share if ramp.direction > 0 else 1 - share

    def path(self, ramp: Ramp, response: Response) -> np.ndarray:
        """Returns, for each reading, the share sent of the pulses that cross the range.

        A ramp is taken to start at an end of the range, unless it clearly does not.
        """
        start = np.median(self.covered(ramp)[: 1 + len(ramp.g) // 50])
        ahead = response.travelled(self.covered(ramp)[0]) if start > 0.25 else 0
        return ahead + ramp.pulses / self.steps[ramp.direction]


@dataclass
class Fit:
    """The result of a fit. `fields` are a `Memristor`'s, with conductances in the ramps' unit."""

    fields: dict[str, Any]
    read_noise: float  # relative, and not among the fields: it includes the instrument's


def fit(ramps: Sequence[Ramp], response: str = "auto") -> Fit:
    """Returns the fit to these ramps. Each device needs ramps in both directions.

    `response` is formula, table, or auto for a table only where the formula fits badly.
    """
    devices = [_fit_device(name, own) for name, own in by_device(ramps).items()]

    responses: dict[int, Response] = {}
    fields: dict[str, Any] = {}
    for way, name in WAYS.items():
        responses[way] = Response(float(np.mean([device.bends[way] for device in devices])))
        curve, misfit = _table(devices, way, responses[way])
        if response == "table" or (response == "auto" and misfit > BAD_FIT):
            for device in devices:
                device.steps[way] = _arrival(device, way)
            responses[way] = Response(curve=(curve := _table(devices, way, responses[way])[0]))
            fields[f"curve_{name}"] = tuple(float(f"{knot:.9g}") for knot in curve)
        else:
            fields[f"nonlinearity_{name}"] = round(responses[way].bend, 3) + 0.0  # never -0

    rates = np.array([[1 / device.steps[way] for way in WAYS] for device in devices])
    up, down = rates.mean(0)
    steps = int(np.clip(round(2 / (up + down)), 1, 65535))
    cycle_noise, read_noise = _noise(devices, responses)
    ends = np.array([(device.low, device.high) for device in devices])
    fields |= {
        "g_min": ends[:, 0].mean(),
        "g_max": ends[:, 1].mean(),
        "levels": steps + 1,
        "asymmetry": round((up - down) / (up + down), 3),
        "cycle_noise": round(cycle_noise, 3),
    }
    if len(devices) > 1:
        fields |= _spreads(ends)
        # Cycle noise alone would make the devices' mean steps differ by this much.
        chance = cycle_noise**2 / steps * np.mean([1 / len(device.ramps) for device in devices])
        variance = _relative_variance((rates / rates.mean(0)).mean(1, keepdims=True)) - chance
        fields["step_spread"] = round(min(max(variance, 0) ** 0.5, 1), 4)
    return Fit(fields, read_noise)


def _relative_variance(values: np.ndarray) -> float:
    return float((values.var(0, ddof=1) / values.mean(0) ** 2).mean())


def _fit_device(name: str, ramps: list[Ramp]) -> Device:
    device = Device(ramps)
    device.low, device.high = (_end(ramps, side) for side in (-1, 1))
    span, low = device.high - device.low, device.low
    if not span > 0:
        raise InputError(f"The ramps of device {name} do not span a range. Check the readings.")
    longest = np.array([max(r.pulses[-1] for r in device.going(way)) for way in WAYS])
    # Single readings give the ends, unless noise hides the steps. Then the curves must give them.
    moves = np.concatenate([ramp.direction * np.diff(ramp.g) for ramp in ramps])
    noisy = (moves < 0).mean() > 0.3 and np.median(np.abs(moves)) > 0.01 * span

    def misses(x: np.ndarray) -> np.ndarray:
        device.steps = dict(zip(WAYS, x[:2] * longest, strict=True))
        device.bends = dict(zip(WAYS, x[2:4], strict=True))
        if noisy:
            device.low, device.high = low + x[4] * span, low + x[5] * span
        curves = [(ramp, Response(device.bends[ramp.direction])) for ramp in ramps]
        scale = (device.high - device.low) / span
        apart = [scale * (c.covered(device.path(r, c)) - device.covered(r)) for r, c in curves]
        # A ramp that flattens out hardly shows its length, so that leans to the pulses it had.
        return np.concatenate([*apart, 0.003 * (x[:2] - 1)])

    first = [_arrival(device, way) / length for way, length in zip(WAYS, longest, strict=True)]
    count, most = 6 if noisy else 4, 1 + 1e-9 if noisy else 1.25
    start = [*np.clip(first, 1.01e-3, 1), 0.1, 0.1, 0, 1][:count]
    bounds = [1e-3, 1e-3, -20, -20, -0.45, 0.55][:count], [most, most, 20, 20, 0.45, 1.45][:count]
    misses(least_squares(misses, start, bounds=bounds, x_scale="jac").x)
    return device


def _end(ramps: list[Ramp], side: int) -> float:
    """Returns the conductance at the low (-1) or high (+1) end of the range.

    That is where the device comes to rest if readings repeat there, or else where the ramps turn.
    """
    ends = side * np.array([ramp.g[-1 if ramp.direction == side else 0] for ramp in ramps])
    furthest = ends.max()
    reached = ends >= furthest - 1e-5 * abs(furthest)
    span = max(np.ptp(ramp.g) for ramp in ramps)
    whole = ends[ends >= furthest - span / 5]
    return side * float(furthest if reached.sum() > max(1, len(ends) / 5) else np.median(whole))


def _arrival(device: Device, way: int) -> float:
    """Returns the median number of pulses until a ramp is at its end, to within the noise."""
    counts, ramps = [], device.going(way)
    whole = [ramp for ramp in ramps if np.ptp(device.covered(ramp)) > 0.8]
    for ramp in whole or ramps:
        level = isotonic_regression(covered := device.covered(ramp)).x
        there = level >= min(level[-1], 1) - np.std(level - covered) - 1e-6
        counts.append(max(ramp.pulses[np.argmax(there)], ramp.pulses[1]))
    return float(np.median(counts))


def _table(devices: list[Device], way: int, formula: Response) -> tuple[np.ndarray, float]:
    """Returns the mean ramp as a table, and how far the formula is from it beyond chance."""
    steps = round(float(np.mean([device.steps[way] for device in devices])))
    knots = np.linspace(0, 1, min(max(steps, 1), 16 * (MAX_KNOTS - 1)) + 1)
    curves, wander = [], []
    for device in devices:
        for ramp in device.going(way):
            path, covered = device.path(ramp, formula), device.covered(ramp)
            level = isotonic_regression(covered).x
            cut_short = path[-1] < 0.8 and level[-1] < 0.95  # as a file's last ramp may be
            curves.append(np.interp(knots, path, level, np.nan, np.nan if cut_short else None))
            wander.append(_jitter(covered - formula.covered(path)) * steps / 6)
    stacked = np.array(curves)
    seen = np.isfinite(stacked).sum(0)
    mean = np.where(seen > 0, np.nansum(stacked, 0) / np.maximum(seen, 1), formula.covered(knots))
    between = np.nanvar(stacked[:, seen > 3], 0).mean() if (seen > 3).any() else 1
    chance = min(np.mean(wander), between)
    misfit = np.mean((mean - formula.covered(knots)) ** 2) - 2 * chance / len(curves)
    if len(knots) > MAX_KNOTS:  # the nearest line of so few pieces, which has the same ends
        hats = np.maximum(1 - np.abs(knots[:, None] * (MAX_KNOTS - 1) - np.arange(MAX_KNOTS)), 0)
        mean = np.r_[0, np.linalg.lstsq(hats[:, 1:-1], mean - hats[:, -1])[0], 1]
    mean[0], mean[-1] = 0, 1
    # Every step must be above zero, or a device would never leave that place.
    curve = np.r_[0, np.diff(isotonic_regression(mean.clip(0, 1)).x).clip(1e-6).cumsum()]
    return curve / curve[-1], max(misfit, 0) ** 0.5


def _jitter(misses: np.ndarray) -> float:
    """Returns the variance of the steps' noise, ignoring a smooth misfit or an abrupt step."""
    squares = np.sort(np.diff(misses, 2) ** 2)
    kept = squares[: -max(2, len(squares) // 10)]
    return float(kept.mean()) / 2 / 0.62 if len(kept) else 0.0  # 0.62: what that trimming leaves


def _spreads(ends: np.ndarray) -> dict[str, float]:
    """Returns the spread of each end of the range, or one spread if both vary alike.

    `ends` has a row (low, high) for each device.
    """
    if ends.min() < 0:  # normalised readings
        return {"range_spread": _deviation(np.diff(ends))}
    low, high = (
        _deviation(end[:, None]) if end.mean() > 1e-6 * ends.max() else 0.0 for end in ends.T
    )
    if max(low, high) <= 1.25 * min(low, high):
        return {"range_spread": _deviation(ends) if high else 0.0}
    return {"g_min_spread": low, "g_max_spread": high}


def _deviation(values: np.ndarray) -> float:
    return round(min(_relative_variance(values) ** 0.5, 1), 4)


def _noise(devices: list[Device], responses: dict[int, Response]) -> tuple[float, float]:
    """Returns the cycle noise and the read noise.

    Measure in pulses how far a device is ahead of the mean curve. That lead is a random walk, whose
    variance grows by the square of the cycle noise with each pulse. Read noise adds the same
    variance however far apart two readings are, which tells the two apart.
    """
    walks = []
    for device in devices:
        for ramp in device.ramps:
            response, steps = responses[ramp.direction], device.steps[ramp.direction]
            path = device.path(ramp, response)
            step = response.covered(path + 1 / steps) - response.covered(path)
            # Near the end noise is cut off, and where steps are tiny a reading says little.
            clear = (path < 0.9 - 1 / steps) & (step * steps > 0.3)
            # A table rounds off a corner, which is no noise either.
            if response.curve is not None:
                for shift in (-2, -1, 1):
                    start, end = (response.covered(path + n / steps) for n in (shift, shift + 1))
                    other = end - start
                    clear &= (other < 3 * step) & ((step < 3 * other) | (path + shift / steps < 0))
            lead = response.travelled(device.covered(ramp)) * steps - ramp.pulses
            size = np.abs(ramp.g[clear]) / (device.high - device.low) / step[clear]
            walks.append((lead[clear], ramp.pulses[clear], size))

    def growth(lag: int) -> tuple[float, float, int]:
        moves, gaps = (np.concatenate([w[i][lag:] - w[i][:-lag] for w in walks]) for i in (0, 1))
        if not len(gaps):
            return 0, lag, 0
        return float(np.mean(moves**2)), float(gaps.mean()), len(gaps)

    (near, gap, count), (far, _, fewer) = growth(1), growth(2)
    if fewer < 8 or 2 * near - far < 6 * near / count**0.5 or near < 1e-4:
        return min((near / gap) ** 0.5, 100), 0.0
    longest = max(len(lead) for lead, _, _ in walks)
    lag = int(np.clip(4 * (2 * near - far) ** 0.5, 1, max(longest // 8, 1)))
    (near, gap, _), (far, double, _) = growth(lag), growth(2 * lag)
    variance = max(far - near, 0) / max(double - gap, 1)
    scale = 2 * np.mean(np.concatenate([size for _, _, size in walks]) ** 2)
    return min(variance**0.5, 100), float(max(near - variance * gap, 0) / scale) ** 0.5
