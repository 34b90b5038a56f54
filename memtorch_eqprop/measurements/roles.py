"""Tells the readings in a table from its other columns, by their headings and their numbers."""

import re
from collections.abc import Sequence
from itertools import groupby, islice

import numpy as np

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.formats.tables.columns import FEWEST, Column, Table, counts_pulses, repeats
from memtorch_eqprop.formats.tables.headings import (
    device_in,
    direction_in,
    is_bound,
    is_derived,
    role_of,
    unit_in,
)
from memtorch_eqprop.formats.tables.names import name_key
from memtorch_eqprop.measurements.ramps import cut

_MOST_COMPARED = 12  # columns, in the search for one that is the difference of another


def roles_in(table: Table, chosen: Sequence[str]) -> list[str]:
    """Returns the role of each column.

    - reading: the measured values.
    - pulse: the pulse number of each reading.
    - burst: how many pulses came before each reading.
    - voltage, width: the voltage and the width of the pulses.
    - read: the voltage of the reads.
    - device, ramp: a label that says which device or ramp a reading belongs to.
    - name: a label that may be either of those.
    - other: anything else.
    """
    columns = table.columns
    roles = [_by_itself(column, table) for column in columns]
    names = {at: column.name for at, column in enumerate(columns) if roles[at] == "reading"}
    for is_extra in (is_bound, is_derived):  # each gives way to what it was worked out from
        plain = [columns[at].values for at, name in names.items() if not is_extra(name)]
        for at in [at for at, name in names.items() if is_extra(name)]:
            if any(table.turned or overlap(columns[at].values, g, 0) for g in plain):
                roles[at] = "other"
                del names[at]
    if not table.turned:
        readings = {at: columns[at] for at, role in enumerate(roles) if role == "reading"}
        left = dict(readings)
        for at, column in readings.items() if len(readings) > 1 else ():
            if not names_unit(column) and not direction_in(column.name):
                others = (c.values for other, c in left.items() if other != at)
                roles[at] = _beside(column.values, list(islice(others, _MOST_COMPARED)))
                if roles[at] != "reading":
                    del left[at]
    if chosen:
        roles = ["other" if role == "reading" else role for role in roles]
        for at in (at for wanted in chosen for at in _find(columns, wanted)):
            roles[at] = "reading"
    return roles


def overlap(a: np.ndarray, b: np.ndarray, least: float = 0.5) -> bool:
    """Returns whether two columns share more than `least` of the range that they cover together."""
    lows, highs = [np.nanmin(a), np.nanmin(b)], [np.nanmax(a), np.nanmax(b)]
    return bool(min(highs) - max(lows) > least * (max(highs) - min(lows)))


def names_unit(column: Column) -> bool:
    try:
        return unit_in(column.name) is not None
    except InputError:  # it has one that is not clear
        return True


def _by_itself(column: Column, table: Table) -> str:
    role, values = role_of(column.name), column.values
    if not column.numeric:
        labels = set(values) - {""}
        if any(map(direction_in, labels)):
            return "ramp"
        if role in ("device", "ramp") or all(map(device_in, labels)):
            return role if role == "ramp" else "device"
        runs = [len(list(run)) for _, run in groupby(values)]
        return "name" if role != "other" and np.median(runs) >= FEWEST and all(values) else "other"
    if table.turned and column.name != "pulse":
        return "pulse" if role == "pulse" and counts_pulses(values) else "reading"
    if role == "pulse" and repeats(values) and np.nanmin(values) >= 0 and not counts_pulses(values):
        return "burst"
    if role == "reading" and len(table.columns) > 1 and counts_pulses(values):
        return "reading" if column.name and unit_in(column.name) else "pulse"
    counts = role in ("ramp", "device") and counts_pulses(values)  # a number for each reading
    return "pulse" if counts and (role == "ramp" or (np.diff(values) > 0).all()) else role


def _beside(values: np.ndarray, others: list[np.ndarray]) -> str:
    """Returns the role of a column whose heading says nothing, from the readings beside it."""
    own, others = values[np.isfinite(values)], [g for g in others if not repeats(g)]
    if not others:
        return "reading"
    for g in others:
        if np.array_equal(values, -g, equal_nan=True):  # the same readings, with their sign
            return "other"
        steps = np.diff(g)
        close = {"atol": 0.02 * np.abs(np.nan_to_num(steps)).max(), "rtol": 0, "equal_nan": True}
        if any(np.allclose(abs(part), abs(steps), **close) for part in (values[1:], values[:-1])):
            return "other"
    both_signs = min((own > 0).mean(), (own < 0).mean()) > 0.1
    if both_signs and any(np.nanmin(g) >= 0 or np.nanmax(g) <= 0 for g in others):
        return "voltage" if np.mean(np.diff(np.sign(own)) != 0) < 1 / FEWEST else "other"
    if repeats(values):
        return "voltage" if both_signs else "other"
    # A clock goes on while the readings beside it turn.
    alongside = (g[np.isfinite(g)] for g in others if np.isfinite(g).sum() == len(own))
    turning = (len(cut("", np.arange(len(g)), g)) > 1 for g in alongside)
    return "other" if (np.diff(own) > 0).all() and any(turning) else "reading"


def _find(columns: list[Column], wanted: str) -> list[int]:
    """Returns the indices of the columns given by name, number, letter, or a range like B:E."""
    numeric = [at for at, column in enumerate(columns) if column.numeric]
    found = [at for at in numeric if name_key(columns[at].name) == name_key(wanted)]
    if not found and (ends := re.fullmatch(r"(\d+|[A-Z]{1,3})(?:[-:](\d+|[A-Z]{1,3}))?", wanted)):
        given = ends[1], ends[2] or ends[1]
        if wanted[0].isdecimal() and given[1].isdecimal():
            found = [at for at in numeric if int(given[0]) <= at + 1 <= int(given[1])]
        elif given[0].isalpha() and given[1].isalpha():
            first, last = (
                sum(26**n * (ord(c) - 64) for n, c in enumerate(end[::-1])) for end in given
            )
            found = [at for at in numeric if first <= columns[at].place <= last]
    if not found:
        names = ", ".join(repr(columns[at].name) for at in numeric[:8] if columns[at].name)
        raise InputError(
            f"it has no column {wanted!r}. Give a number from 1 to {len(columns)}, a range such "
            f"as 2-3 or B:C{f', or one of {names}' * bool(names)}."
        )
    return found
