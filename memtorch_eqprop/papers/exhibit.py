"""One table or figure of a paper, beside what was measured."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from memtorch_eqprop.sweeps.grid import Sweep, mean_and_deviation


class Claim(NamedTuple):
    """A number that a paper reports, beside what was measured.

    It is met if the mean of `values` lies from `low` to `high`. Without either bound, it is shown
    but not judged.

    Attributes:
        what: The quantity.
        paper: What the paper says of it.
        values: One for each seed.
        form: A format specification for the values and bounds.
        cause: Why it is missed, if it is. The rows that it points to hold the evidence.
        lacks_data: Whether it depends on data that only the authors have.
    """

    what: str
    paper: str
    values: np.ndarray
    form: str = ".2%"
    low: float = -math.inf
    high: float = math.inf
    cause: str = ""
    lacks_data: bool = False

    def because(self, cause: str, *, lacks_data: bool = False) -> "Claim":
        return self._replace(cause=cause, lacks_data=lacks_data)

    @property
    def explanation(self) -> str:
        return self.cause if self.verdict == "missed" and len(self.values) else ""

    @property
    def measured(self) -> str:
        if not len(self.values):
            return "no result"
        mean, deviation = mean_and_deviation(self.values)
        return f"{mean:{self.form}}" + f" ± {deviation:{self.form}}" * (len(self.values) > 1)

    @property
    def test(self) -> str:
        bounds = {"≥": self.low, "≤": self.high}
        return ", ".join(f"{s} {x:{self.form}}" for s, x in bounds.items() if math.isfinite(x))

    @property
    def verdict(self) -> str:
        met = self.low <= mean_and_deviation(self.values)[0] <= self.high
        return "" if not self.test else "met" if met else "missed"


def reaches(what: str, paper: float, values: np.ndarray) -> Claim:
    """Returns the claim that an accuracy is at most one percentage point below the paper's."""
    return Claim(what, f"{100 * paper:.4g}%", values, low=paper - 0.01)


def resembles(what: str, paper: float, values: np.ndarray) -> Claim:
    """Returns the claim that a baseline's accuracy is within ten points of the paper's."""
    return Claim(what, f"{100 * paper:.4g}%", values, low=paper - 0.1, high=paper + 0.1)


def paired(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns both arrays to compare seed by seed, or empty ones if their lengths differ.

    They differ when a trial has failed on one side.
    """
    return (a, b) if len(a) == len(b) else (a[:0], b[:0])


def gap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.subtract(*paired(a, b))


class Exhibit(NamedTuple):
    """One table or figure of a paper, as it was reproduced.

    `pictures` maps each caption to a figure, the contents of a PNG file, or None if a trial failed.
    """

    note: str
    claims: Sequence[Claim] = ()
    pictures: dict[str, Figure | bytes | None] = {}  # noqa: RUF012
    sweeps: Sequence[Sweep] = ()
    skipped: bool = False  # for the reason in the note
