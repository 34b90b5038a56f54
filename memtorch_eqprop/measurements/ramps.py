"""Cuts a long trace into ramps. A ramp is a run of readings under pulses of one direction."""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from memtorch_eqprop.formats.tables.columns import FEWEST
from memtorch_eqprop.formats.tables.names import grouped


class Ramp(NamedTuple):
    device: str
    pulses: np.ndarray  # for each reading, the pulses sent since the first
    g: np.ndarray  # in siemens, unless the readings are normalised
    volts: np.ndarray | None = None  # of the pulse before each reading but the first, if known
    widths: np.ndarray | None = None  # the widths of those pulses, in any unit

    @property
    def direction(self) -> int:
        half = len(self.g) // 2
        return 1 if self.g[half:].mean() > self.g[:half].mean() else -1


def by_device(ramps: Iterable[Ramp]) -> dict[str, list[Ramp]]:
    return grouped(ramps, lambda ramp: ramp.device)


def directions(ramps: Iterable[Ramp]) -> set[int]:
    return {ramp.direction for ramp in ramps}


def cut(
    device: str, pulses: np.ndarray, g: np.ndarray, *drives: np.ndarray | None, turns: bool = True
) -> list[Ramp]:
    """Returns the ramps of a trace, which is cut wherever the conductance turns round.

    The readings of a device that rests at an end of its range belong to the ramp before.
    """
    ends = [0, *(_all_turns(g) if turns else ()), len(g) - 1]
    return [
        Ramp(
            device,
            pulses[a : b + 1] - pulses[a],
            g[a : b + 1],
            *(None if d is None else d[a + 1 : b + 1] for d in drives),
        )
        for a, b in pairwise(ends)
        if b + 1 - a >= FEWEST and np.ptp(g[a : b + 1]) > 0
    ]


def _all_turns(g: np.ndarray) -> list[int]:
    """Returns the indices of the turns, including those of a small but clear ramp at either end."""
    if len(g) < 2 * FEWEST - 1:
        return []
    turns = _turns(g)
    if not turns and 0 < 100 * g.min() < g.max():
        turns = _turns(np.log(g))
    inner = [0, *turns, len(g) - 1]
    first, last = _run_against(g[: inner[1] + 1]), _run_against(g[inner[-2] :][::-1])
    return [first] * bool(first) + turns + [len(g) - 1 - last] * bool(last)


def _run_against(g: np.ndarray) -> int:
    """Returns how many steps at the start all go against the rest, if noise cannot explain that."""
    against = np.diff(g) * np.sign(g[-1] - g[0]) < 0
    count = int(np.argmin(against))
    clear = 2 * FEWEST <= count <= len(g) // 2 and abs(g[count] - g[0]) > 0.02 * np.ptp(g)
    return count if clear else 0


def _turns(g: np.ndarray) -> list[int]:
    """Returns the indices of the extremes from which the trace goes back by half its range."""
    jitter = float(np.median(np.abs(np.diff(g, 2)))) / 1.65  # the deviation, if it is white noise
    zigzags = np.mean(np.diff(np.sign(np.diff(g))) != 0) > 0.5
    rough = zigzags and len(g) > 200 and jitter > 0.02 * np.ptp(g)
    level = uniform_filter1d(median_filter(g, 5), 15) if rough else g
    swing, found = np.ptp(level) / 2, []
    low = high = way = 0
    for at, value in enumerate(level):
        low, high = at if value < level[low] else low, at if value > level[high] else high
        if way >= 0 and level[high] - value > swing:
            if way > 0 or level[high] - level[0] > swing / 2:
                found.append((high, at, 1))
            way, low = -1, at
        elif way <= 0 and value - level[low] > swing:
            if way < 0 or level[0] - level[low] > swing / 2:
                found.append((low, at, -1))
            way, high = 1, at
    turns = []
    for extreme, later, side in found:
        # Noise shows as moves against the ramp. The rest ends at the last reading within that.
        back = side * np.diff(level[extreme : later + 1])
        noise = 2 * np.median(back[back > 0]) if (back > 0).sum() > 2 else 0
        near = side * (level[extreme] - level[extreme : later + 1]) <= noise
        turns.append(extreme + int(np.flatnonzero(near)[-1]))
    return turns
