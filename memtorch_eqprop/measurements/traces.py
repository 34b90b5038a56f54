"""Splits one column of readings into ramps, with the help of the columns beside it."""

from bisect import bisect
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from memtorch_eqprop.formats.tables.columns import FEWEST, Column
from memtorch_eqprop.formats.tables.headings import owner_in
from memtorch_eqprop.formats.tables.names import grouped
from memtorch_eqprop.measurements.ramps import Ramp, by_device, cut, directions

GUESSED = "?"  # starts the name of a device that comes from a label which may mean something else


class Trace(NamedTuple):
    """The column of readings `at`, among the others of its table."""

    columns: list[Column]
    places: dict[str, list[int]]  # the indices of the columns of each role, in order
    at: int

    def companion(self, role: str) -> Column | None:
        """Returns the nearest column of this role, or None if the table has none.

        It looks to the left or to the right, as for the table's first column of readings.
        """
        if not (found := self.places.get(role)):
            return None
        after = bisect(found, self.at)
        if found[0] > self.places["reading"][0]:
            return self.columns[found[min(after, len(found) - 1)]]
        return self.columns[found[after - 1]]

    def values(self, role: str) -> np.ndarray | None:
        column = self.companion(role)
        return None if column is None else column.values

    def labels(self, *roles: str) -> list[np.ndarray]:
        found = sorted(at for role in roles for at in self.places.get(role, ()))
        return [_filled(self.columns[at].values) for at in found]

    def ramps(self, device: str, g: np.ndarray, volts: np.ndarray | None) -> list[Ramp]:
        """Returns the ramps in this column.

        `g` is NaN in the rows that hold no reading. `volts` has the pulse before each reading.
        """
        found = list(self._split(self._owners(device, len(g)), g, volts))
        ways = [directions(own) for own in by_device(found).values()]
        if len(ways) > 1 and found[0].device.startswith(GUESSED) and min(map(len, ways)) < 2:
            return list(self._split(np.full(len(g), device), g, volts))  # the labels name ramps
        return found

    def _split(self, owners: np.ndarray, g: np.ndarray, volts: np.ndarray | None) -> Iterator[Ramp]:
        pulses, bursts = self.values("pulse"), self.values("burst")
        # A log has rows for its pulses too, and may number all of its rows.
        interleaved = (np.isfinite(self.columns[self.at].values) & np.isnan(g)).mean() > 0.3
        if interleaved and pulses is not None and (np.diff(pulses) > 0).all():
            pulses = None
        present = np.isfinite(g) & (True if pulses is None else np.isfinite(pulses))
        if pulses is None and bursts is not None:
            pulses = np.nancumsum(bursts)
        elif pulses is None:
            pulses = (present.cumsum() - 1 if interleaved else np.arange(len(g))).astype(float)
        marks, widths = self.labels("ramp", "name"), self.values("width")
        for owner, owned in grouped(np.flatnonzero(present).tolist(), owners.item).items():
            rows = np.array(owned)
            new = _restarts(pulses[rows])
            for labels in marks:
                new |= labels[rows][1:] != labels[rows][:-1]
            flips = np.zeros_like(new) if volts is None else _flips(volts[rows])
            for a, b in pairwise([0, *np.flatnonzero(new | flips) + 1, len(rows)]):
                own, counts = rows[a:b], _in_order(pulses[rows[a:b]])
                # Where each reading follows a pulse, a ramp starts from the last reading before it.
                if a and b - a > 1 and counts[0] != 0:
                    surely = flips[a - 1] and not new[a - 1]
                    if _follows(g[rows[a - 1]], g[own], surely):
                        start = counts[0] - (counts[1] - counts[0] or 1)
                        own, counts = rows[a - 1 : b], np.r_[start, counts]
                # Several readings after the same pulse count as one.
                counts, first, place = np.unique(counts, return_index=True, return_inverse=True)
                means = np.bincount(place, g[own]) / np.bincount(place)
                drives = (None if d is None else d[own[first]] for d in (volts, widths))
                yield from cut(owner, counts, means, *drives, turns=not flips.any())

    def _owners(self, device: str, count: int) -> np.ndarray:
        stated = self.labels("device")
        names = [np.array([owner_in(x) for x in v]) for v in self.labels("ramp") if not _numeric(v)]
        parts = stated or [v for v in (*self.labels("name"), *names) if len(set(v)) > 1]
        if not parts:
            return np.full(count, device)
        start = device if stated or device.startswith(GUESSED) else GUESSED + device
        start = start.removeprefix(GUESSED) if stated else start
        return np.array(
            [" ".join([start, *map(str, row)]).strip() for row in zip(*parts, strict=True)]
        )


def _numeric(values: np.ndarray) -> bool:
    return values.dtype.kind == "f"


def _filled(labels: np.ndarray) -> np.ndarray:
    """Returns the labels with each empty cell filled from the last label above it."""
    given = np.isfinite(labels) if _numeric(labels) else labels != ""
    filled = labels[np.maximum.accumulate(np.where(given, np.arange(len(labels)), 0))]
    return np.nan_to_num(filled) if _numeric(labels) else filled.astype(str)


def _restarts(pulses: np.ndarray) -> np.ndarray:
    """Returns a mask of the steps at which the pulse numbers start over.

    Numbers that were read off a figure may step back a little without starting over.
    """
    back = -np.diff(pulses)
    return back > (0 if (pulses == pulses.round()).all() else 0.1 * np.ptp(pulses))


def _in_order(pulses: np.ndarray) -> np.ndarray:
    """Returns the pulse numbers, with any that steps back moved between its neighbours."""
    kept = np.flatnonzero(pulses >= np.maximum.accumulate(pulses))
    return np.interp(np.arange(len(pulses)), kept, pulses[kept])


def _flips(volts: np.ndarray) -> np.ndarray:
    """Returns a mask of where the pulses change sign, unless that is too often to make ramps."""
    signs = _filled(np.where(volts == 0, np.nan, np.sign(volts)))
    flips = signs[1:] * signs[:-1] < 0
    return flips & (flips.sum() * (FEWEST - 1) < len(volts))


def _follows(last: float, g: np.ndarray, surely: bool) -> bool:
    near = surely or abs(g[0] - last) <= 3 * np.abs(np.diff(g[:FEWEST])).max()
    return bool(near and (g[0] != last if surely else (g[0] - last) * (g[-1] - last) > 0))
