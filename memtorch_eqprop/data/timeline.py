"""Finds the columns of a series that hold its times, and checks that its steps are even."""

from collections.abc import Iterable

import numpy as np

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.data import counters
from memtorch_eqprop.data.dates import are_dates, is_time_of_day, read_seconds
from memtorch_eqprop.formats.tables.records import Records
from memtorch_eqprop.formats.tables.values import parse_numbers

DATES, TIMES, CALENDAR, STEPS = "dates", "times", "part of a date", "step numbers"
UNEVEN = 1.5  # the longest step over the shortest, which leaves room for months and for rounding
DAY = 86_400
_SECONDS = {"day": DAY, "hour": 3600, "minute": 60, "second": 1}
_LARGEST = {"year": 9999, "month": 12, "day": 31, "hour": 24, "minute": 59, "second": 60}


def find_clocks(table: Records, names: Iterable[str], guess: bool) -> dict[str, str]:
    """Returns those of the named columns that hold times or count the steps, with what they hold.

    A channel with a trend may rise in every step too, but not evenly. With `guess`, the channels
    are still among these columns, so that one column of numbers must be left for them.
    """
    clocks: dict[str, str] = {}
    numbers: dict[str, np.ndarray] = {}
    for name in names:
        values, wrong = parse_numbers(table.columns[name])
        if np.isfinite(values).sum() > len(wrong):
            numbers[name] = values[np.isfinite(values)]
        elif wrong and are_dates([table.columns[name][place] for place in wrong]):
            clocks[name] = DATES
    for name, values in numbers.items():
        largest = _LARGEST.get(counters.words(name))
        if largest and not (values % 1).any() and values.max() <= largest:
            clocks[name] = CALENDAR
        elif _holds_times(name, values):
            clocks[name] = TIMES
        elif counters.is_counter(name, values) and _counts(name, values, table.named):
            clocks[name] = STEPS
    first = next((name for name in numbers if name not in clocks), None)
    if first and len(numbers.keys() - clocks.keys()) > guess and set(clocks.values()) <= {STEPS}:
        measured = counters.names_quantity(first)
        if not (measured and clocks) and _is_even(numbers[first], jitter=not measured):
            clocks[first] = TIMES
        elif guess and not clocks and not table.named and (np.diff(numbers[first]) > 0).all():
            raise InputError(
                f"The first column of {table.path} only rises, but is too uneven for times. "
                "Resample the file, or name all its channels with --data.channels, as in "
                "'[column 1,column 2]'."
            )
    return clocks


def _holds_times(name: str, values: np.ndarray) -> bool:
    steps = np.diff(values)
    onward = max((steps > 0).sum(), (steps < 0).sum()) > 0.8 * np.count_nonzero(steps)
    if counters.names_time(name) or (name == "t" and onward):
        return True
    hinted = counters.may_name_time(name)
    if counters.is_timestamp(name, values) and onward and (hinted or not (values % 1).any()):
        return True
    return _is_even(values) and (hinted or counters.is_timestamp(name, values))


def _counts(name: str, values: np.ndarray, named: bool) -> bool:
    """Returns whether a would-be counter is one, and no channel of whole numbers that grows."""
    indexed = named and name == "column 1"  # pandas leaves its index without a name
    return indexed or bool((np.diff(values) == 1).mean() > 0.7)


def _is_even(values: np.ndarray, jitter: bool = True) -> bool:
    """Returns whether most steps are equal, but for rounding, and for jitter that is not smooth."""
    steps = np.diff(values)
    if len(steps) < 3 or not (usual := np.median(steps)):
        return False
    errors = steps / usual - 1
    if (np.abs(errors) < 1e-6).mean() > 0.7 and (errors > -1.5).mean() > 0.95:
        return True
    if len(np.unique(errors.round(6))) == 2 and np.abs(errors).max() < UNEVEN - 1 + 1e-6:
        return True
    near = errors[np.abs(errors) < 0.1]
    if not jitter or len(near) <= 0.9 * len(errors):
        return False
    near = near - near.mean()
    return bool(near[1:] @ near[:-1] <= 0.1 * near @ near)


def check_steps(table: Records, clocks: dict[str, str]) -> tuple[str, float] | None:
    """Refuses times that are missing, repeated, unsorted or uneven.

    Returns the column that tells the time and its usual step, in seconds for dates, or None if no
    time could be read. One even way to read them is enough.
    """
    faults = [(name, steps, _faults(steps)) for name, steps in _readings(table, clocks)]
    if not faults:
        return None
    name, steps, wrong = min(faults, key=lambda fault: fault[2].sum())
    if not wrong.any():
        return name, float(np.median(steps))
    place = int(wrong.argmax()) + 1
    if np.isnan(steps).any():
        # A missing time spoils the steps to it and from it, and the first row has only the latter.
        place = int(np.isnan(steps).argmax()) + bool(not np.isnan(steps[0]) or np.isnan(steps[1]))
        problem = "is missing or cannot be read. Correct it"
    elif (steps <= 0).any():
        problem = (
            "is no later than the one above. Sort the rows with the earliest first, without repeats"
        )
    else:
        problem = "makes the steps uneven. Fill the gap or resample the file"
    ignore = "name the column in --data.ignore to take each row as one step"
    remedies = f"or {ignore}, or in --data.channels if it is a channel"
    raise table.refusal(name, place, f"{problem}, {remedies}")


def _faults(steps: np.ndarray) -> np.ndarray:
    """Returns which steps are to blame if the steps are not all positive and even."""
    if not (steps > 0).all():
        return ~(steps > 0)
    if steps.max() <= UNEVEN * steps.min() * (1 + 1e-9):
        return np.zeros(len(steps), bool)
    errors = np.abs(np.log(steps / np.median(steps)))
    return errors >= min(errors.max(), np.log(UNEVEN))


def _readings(table: Records, clocks: dict[str, str]) -> list[tuple[str, np.ndarray]]:
    """Returns the ways to read the steps from row to row, each with the column that it rests on."""
    whole: list[tuple[str, np.ndarray]] = []  # each could be the time by itself
    within: dict[str, np.ndarray] = {}  # seconds that add up, such as a time of day
    counts: list[tuple[str, np.ndarray]] = []
    calendar: dict[str, tuple[str, np.ndarray]] = {}
    for name, kind in clocks.items():
        cells = table.columns[name]
        values = parse_numbers(cells)[0]
        if kind == STEPS:
            counts.append((name, values))
        elif kind == CALENDAR:
            calendar[counters.words(name)] = name, values
        elif kind == TIMES and not counters.are_compact_dates(values):
            whole.append((name, values))
        else:
            cells = cells if kind == DATES else [f"{value:.0f}" for value in values]
            found = [times for times in read_seconds(cells) if np.isfinite(times).mean() > 0.9]
            if found and is_time_of_day(cells[0]):
                within[name] = found[0]
            else:
                whole += [(name, times) for times in found]
    if "year" in calendar:
        name, months = calendar.get("month", (calendar["year"][0], 1))
        months = 12 * (calendar["year"][1] - 1970) + months - 1
        seconds = np.nan_to_num(months).astype(int).astype("M8[M]").astype("M8[s]").astype(float)
        whole.append((name, seconds + 0 * months))
    within |= {n: values * _SECONDS[w] for w, (n, values) in calendar.items() if w in _SECONDS}
    if within:
        last, seconds = list(within)[-1], np.sum(list(within.values()), 0)
        if not whole and "day" not in calendar and np.ptp(seconds) > DAY / 2:
            return [(last, np.diff(np.unwrap(seconds, period=DAY)))]  # past midnight
        whole = [(last, times + seconds) for _, times in whole] + whole or [(last, seconds)]
    return [(name, np.diff(times)) for name, times in whole or counts]
