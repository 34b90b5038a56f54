"""Dates and times of day, in their usual spellings."""

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

import numpy as np
from dateutil import parser  # type: ignore[import-untyped]

from memtorch_eqprop.formats.tables.values import is_missing

_MONTH = (
    r"(jan(uary?|vier)?|feb(ruary?)?|f[eé]v(r|rier)?|mar(ch|s)?|märz?|mrz|apr(il)?|avr(il)?|ma[iy]"
    r"|jun[ei]?|juin|jul[iy]?|juil(let)?|aug(ust)?|ao[uû]t|sept?(ember|embre)?|o[ck]t(ober|obre)?"
    r"|nov(ember|embre)?|d[eé][cz](ember|embre)?|ene|abr|ago|dic)\.?"
)
_DAY, _YEAR, _TO = r"\d\d?(st|nd|rd|th)?", r"(19|20)\d\d", r"[-/., ]{0,2}"
_CLOCK = r"\d\d?:[0-5]\d(:\d\d([.,:]\d+)?|[.,]\d+)?( ?[ap]\.?m\.?)?|\d\d? ?[ap]m"
_DAYS = (
    r"\d{4}[-/.] ?\d\d?[-/.] ?\d\d?\.?|\d\d?[-/.] ?\d\d?[-/.] ?\d{2,4}",
    rf"{_DAY}{_TO}{_MONTH}({_TO}\d{{2,4}})?|{_MONTH}{_TO}({_DAY}{_TO})?\d{{1,4}}(st|nd|rd|th)?",
    rf"{_YEAR}{_TO}{_MONTH}({_TO}{_DAY})?|{_YEAR}[-/m][01]?\d|[01]?\d[-/]{_YEAR}",
    rf"{_YEAR}[- ]?(q[1-4]|w\d\d(-\d)?)|q[1-4][-/ ]?{_YEAR}|\d{{4}}年\d\d?月(\d\d?日)?",
    rf"{_YEAR}[01]\d[0-3]\d(?=[ t_-]\d)|\d+ days?(?=,? \d)",
)
_DATE = re.compile(
    rf"([^\W\d]{{2,10}}\.?,? )?({'|'.join(_DAYS)})((,? |[t_-](?=\d)).*)?", re.IGNORECASE
)
_TIME = re.compile(rf"({_CLOCK}) ?(z|utc|gmt|uhr|[-+]\d\d:?\d\d)?", re.IGNORECASE)
_EPOCH = datetime(1970, 1, 1)
FEW_RATIOS = 10  # a column with at most so many cells like 1:20 may hold ratios


def are_dates(cells: Sequence[str]) -> bool:
    """Returns whether a column's filled cells are dates or times of day, but for a stray few."""
    if len(set(cells)) <= FEW_RATIOS and all(re.fullmatch(r"[1-9]:\d+", cell) for cell in cells):
        return False
    sample = [" ".join(cell[:60].split()) for cell in cells[:: len(cells) // 100 + 1]]
    found = sum(bool(_DATE.fullmatch(cell) or _TIME.fullmatch(cell)) for cell in sample)
    return found > 0.8 * len(sample)


def is_time_of_day(cell: str) -> bool:
    return bool(_TIME.fullmatch(cell))


def read_seconds(cells: Sequence[str]) -> list[np.ndarray]:
    """Returns each way to read the cells as seconds since 1970, with NaN where it fails.

    There are several if the cells leave open whether the day or the month comes first. A time
    without a date counts from midnight.
    """
    distinct = set(cells)

    def attempt(read: Callable[[str], datetime]) -> np.ndarray:
        known = dict.fromkeys(distinct, np.nan)
        for cell in distinct:
            with suppress(ValueError, ArithmeticError):
                time = read(cell)
                known[cell] = time.replace(tzinfo=time.tzinfo or UTC).timestamp()
        return np.array([known[cell] for cell in cells])

    standard = attempt(datetime.fromisoformat)
    if all(is_missing(cells[place]) for place in np.flatnonzero(np.isnan(standard)).tolist()):
        return [standard]
    with warnings.catch_warnings(action="ignore"):  # about the names of time zones
        month_first, day_first = (attempt(partial(_parse, day_first=d)) for d in (False, True))
    if np.array_equal(month_first, day_first, equal_nan=True):
        return [month_first]
    faults = [np.isnan(reading).sum() for reading in (month_first, day_first)]
    return [r for r, n in zip((month_first, day_first), faults, strict=True) if n == min(faults)]


def _parse(cell: str, day_first: bool) -> datetime:
    if found := re.fullmatch(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{2,4})\b,?(.*)", cell):
        first, second, year, rest = found.groups()  # dateutil would swap them wherever it must
        month, day = (second, first) if day_first else (first, second)
        year = year if len(year) > 2 else str(parser.parserinfo().convertyear(int(year)))
        cell = f"{year}-{month:0>2}-{day:0>2}{rest}"
        datetime(int(year), int(month), int(day))
    return parser.parse(re.sub("[年月日_]", " ", cell[:60]), default=_EPOCH)
