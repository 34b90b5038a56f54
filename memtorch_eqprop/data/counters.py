"""Tells the columns of numbers that only say when a row was recorded from those that measure."""

import re

import numpy as np

from memtorch_eqprop.formats.tables.names import name_key

FEWEST = 10  # distinct values, below which only a heading can mark a counter
_UNIT = r"( (in )?([munμ]?s|secs?|seconds?|min|minutes?|h|hrs?|hours?|d|days?|utc))?"
_STAMP = re.compile(
    r"((?!.*\b(since|to|from|until)\b).* )?"
    r"(time ?stamp|date ?time|date|datum|fecha|zeitstempel|(unix|posix) ?(time)?|mjd"
    rf"|(created|updated|modified|recorded|measured|logged) (at|on)){_UNIT}"
)
_TIME = re.compile(
    rf"((elapsed|relative|rel|absolute|abs|epoch|local|utc|clock|test) )?"
    rf"(time|zeit|uhrzeit|tiempo|elapsed|clock)( of day| elapsed)?{_UNIT}"
)
_MAYBE_TIME = re.compile(
    rf"(t|ts|epoch|when|created|days?|sec(ond)?s?|ms|minutes?|hours?){_UNIT}"
    r"|.*(time|date).*|.* ([munμ]?s|min|h)"
)
_COUNTER = re.compile(r"index|idx|row|no|nr|number|#|sample|column 1")
_MAYBE_COUNTER = re.compile(
    r"(.* )?(index|idx|no|nr|num|number|nummer|#|counter|serial|seq|sequence|order|row|line|sample"
    r"|record|entry|obs|observation|measurement|run|trial|frame|step)"
)
_QUANTITY = re.compile(
    r"\b(volt\w*|bias|current|wave(length|number)|lambda|freq\w*|temp(erature)?|field|dose|age"
    r"|angle|pressure|thickness|length|width|height|depth|size|mass|weight|energy|power|speed"
    r"|conc\w*|resistance|conductance|amplitude|pulses|atomic|price|nm|m?v|[kmg]?hz|ohms?)\b"
)


def words(name: str) -> str:
    """Returns a heading's words in lower case, split also in camelCase."""
    apart = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+|#", name_key(apart)))


def names_stamp(name: str) -> bool:
    return bool(_STAMP.fullmatch(words(name)))


def names_time(name: str) -> bool:
    return names_stamp(name) or bool(_TIME.fullmatch(words(name)))


def may_name_time(name: str) -> bool:
    return names_time(name) or bool(_MAYBE_TIME.fullmatch(words(name)))


def names_quantity(name: str) -> bool:
    """Returns whether a heading names something that is measured, or gives a unit."""
    return bool(_QUANTITY.search(words(name)) or re.search(r"[(\[].+[)\]]", name))


def is_sorted(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))


def is_timestamp(name: str, values: np.ndarray) -> bool:
    """Returns whether the numbers are points in time, by their heading or by their range."""
    values, heading = values[np.isfinite(values)], words(name)
    if not len(values):
        return False
    if names_stamp(name):
        return True
    distinct, low, high = len(np.unique(values)), values.min(), values.max()
    # A time that was set, such as that of an anneal, repeats or is in no order.
    if _TIME.fullmatch(heading) and is_sorted(values) and 4 * distinct > len(values):
        return True
    hinted, whole = may_name_time(name), not (values % 1).any()
    if not hinted and (distinct < FEWEST or names_quantity(name)):
        return False
    if are_compact_dates(values):
        return True
    if low >= 32_874 and high <= 55_000:  # Excel's days from 1990 to 2050
        return hinted or (is_sorted(values) and np.median(np.abs(np.diff(values))) <= 1)
    # Unix times from 1995 to 2042, in seconds or down to nanoseconds.
    unix = any(8e8 * unit <= low and high <= 2.3e9 * unit for unit in (1, 1e3, 1e6, 1e9))
    return unix and (hinted or is_sorted(values) or (whole and high < 1.1 * low))


def are_compact_dates(values: np.ndarray) -> bool:
    """Returns whether the numbers all spell dates, like 20240331 or 20240331120000."""
    if not np.isfinite(values).all() or (values % 1).any():
        return False
    days = values // 1_000_000 if values.min() > 1e13 else values
    year, month, day = days // 10_000, days // 100 % 100, days % 100
    ranges = (year, 1900, 2100), (month, 1, 12), (day, 1, 31)
    return all(low <= part.min() and part.max() <= high for part, low, high in ranges)


def is_counter(name: str, values: np.ndarray) -> bool:
    """Returns whether the numbers count the rows, perhaps with gaps, repeats or new starts."""
    rows, values, heading = len(values), values[np.isfinite(values)], words(name)
    if len(values) < 2 or (values % 1).any():
        return False
    distinct, steps = len(np.unique(values)), np.diff(values)
    if distinct == rows and _COUNTER.fullmatch(heading):
        return True
    if names_quantity(name):
        return False
    if values[0] in (0, 1) and distinct == rows > 3 and (steps == 1).all():
        return True
    hinted = bool(_MAYBE_COUNTER.fullmatch(heading))
    if distinct < FEWEST:
        return False
    if distinct == len(values) and np.ptp(values) < distinct * (3 if hinted else 1.25):
        return True  # in any order
    if is_sorted(values):
        small = np.median(np.abs(steps[steps != 0])) <= 3
        return hinted or bool(small and 6 * distinct > len(values))
    onward = (steps[steps != 0] > 0) & (steps[steps != 0] <= 3)
    return bool(onward.mean() > 0.9 and (hinted or (distinct >= 3 * FEWEST and steps.all())))
