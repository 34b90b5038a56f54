"""Turns a column of readings into siemens."""

import re
from typing import Any, NamedTuple

import numpy as np

from memtorch_eqprop._errors import InputError, warn
from memtorch_eqprop.formats.tables.columns import FEWEST, Column
from memtorch_eqprop.formats.tables.headings import Unit, names_pulses
from memtorch_eqprop.measurements.traces import Trace

NOT_RAMPS = "Give readings that were taken one after each pulse, as the device goes up and down."


def in_volts(column: Column | None) -> np.ndarray | None:
    if column is None:
        return None
    millivolts = re.search(r"\bmv\b", column.name.lower().replace("_", " "))
    return column.values * (1e-3 if millivolts else 1)


class Voltages(NamedTuple):
    """For each row, as far as the table says: whether it is a read, and the pulse before it."""

    is_read: np.ndarray | bool
    pulses: np.ndarray | None
    read: np.ndarray | float | None


def voltages_of(trace: Trace, currents: bool) -> Voltages:
    first = trace.columns[trace.places["voltage"][0]] if "voltage" in trace.places else None
    volts, reads = in_volts(trace.companion("voltage")), in_volts(trace.companion("read"))
    if reads is not None:
        return Voltages(True, _varying(volts), reads)
    if volts is None:
        return Voltages(True, None, None)
    if found := _interleaved(volts) or _interleaved(in_volts(first)):
        return found
    if _varying(volts) is None:
        of_reads = currents and not names_pulses(getattr(trace.companion("voltage"), "name", ""))
        return Voltages(True, None, volts if of_reads else None)
    both_signs = np.nanmin(volts) < 0 < np.nanmax(volts)
    if currents and both_signs and _follow(trace.columns[trace.at].values, volts):
        raise InputError(
            f"its currents follow the voltage beside them, as in an I-V sweep. {NOT_RAMPS}"
        )
    return Voltages(True, volts, None)


def _varying(volts: np.ndarray | None) -> np.ndarray | None:
    """Returns the voltages, or None if they are constant and so cannot be pulses both ways."""
    if volts is None or np.nanmax(volts) - np.nanmin(volts) <= 0.02 * np.nanmax(np.abs(volts)):
        return None
    return volts


def without_glitches(values: np.ndarray, place: str) -> np.ndarray:
    """Returns the values with NaN for a rare overflow or lost contact, and warns of those."""
    rows = np.flatnonzero(np.isfinite(values))
    size = np.abs(values[rows])
    beside = np.stack([size[:-2], size[2:]])
    odd = rows[1:-1][(size[1:-1] < beside.min(0) / 100) | (size[1:-1] > 100 * beside.max(0))]
    if not 0 < len(odd) <= 1 + len(rows) // 100 or np.nanmin(values) < 0 < np.nanmax(values):
        return values
    warn(
        f"{place}: readings such as {values[odd[0]]:.3g} are a hundred times off their neighbours, "
        "and are left out."
    )
    return np.where(np.isin(np.arange(len(values)), odd), np.nan, values)


def _interleaved(volts: Any) -> Voltages | None:
    """Returns the voltages of a log with rows for both pulses and reads, or None for any other."""
    driven = volts[np.isfinite(volts) & (volts.round(2) != 0)]
    levels, counts = np.unique(driven.round(2), return_counts=True)
    if not len(usual := levels[counts > 0.25 * len(driven)]):
        return None
    level = usual[np.abs(usual).argmin()]
    reading, pulsed = np.isclose(volts, level, atol=0.006), np.abs(volts) > 1.5 * abs(level)
    if np.diff(reading[reading | pulsed]).sum() < 2 * FEWEST:
        return None
    last = np.maximum.accumulate(np.where(pulsed, np.arange(len(volts)), -1))
    before = np.where(last < 0, 0, volts[last])
    return Voltages(_last_of_each(reading, last), before, float(f"{np.median(volts[reading]):.3g}"))


def _last_of_each(reading: np.ndarray, pulse: np.ndarray) -> np.ndarray:
    """Returns a mask of the reads that count: of several between two pulses, only the last."""
    rows, kept = np.flatnonzero(reading), np.zeros_like(reading)
    kept[rows[np.r_[np.diff(pulse[rows]) != 0, True]]] = True
    return kept


def _follow(amperes: np.ndarray, volts: np.ndarray) -> bool:
    """Returns whether the currents have the voltage's sign, or vanish with it in a sweep."""
    known = np.isfinite(amperes * volts)
    amperes, volts = amperes[known], volts[known]
    sizes, small = np.abs(amperes), np.abs(volts) < 0.1 * np.abs(volts).max()
    swept = 0.03 < small.mean() < 0.3 and np.median(sizes[small]) < 0.2 * np.median(sizes)
    return bool(swept or abs(np.mean(np.sign(amperes * volts))) > 0.8)


def siemens(values: np.ndarray, unit: Unit, read_voltage: Any) -> np.ndarray:
    values = values * unit.scale
    if unit.quantity == "current":
        if read_voltage is None or not np.any(np.abs(read_voltage) > 0):
            raise InputError("it holds currents. Add --read-voltage with the volts that read them.")
        values = values / np.where(read_voltage == 0, np.nan, read_voltage)
        values *= -1 if np.nanmedian(values) < 0 else 1
    if values[0] == 0 and abs(values[1]) > 1.5 * np.nanmedian(np.abs(np.diff(values[:10]))):
        values[0] = np.nan  # some instruments start with a row of zeros
    normalised = "If they are normalised, give --range and no unit or read voltage."
    # Noise may take a few readings of a small conductance below zero.
    allowed = 0 if unit.quantity == "resistance" else 0.2 * np.isfinite(values).sum()
    if (values <= 0).sum() > allowed:
        raise InputError(f"it holds {unit.quantity}s of zero or less. {normalised}")
    g = 1 / values if unit.quantity == "resistance" else values
    if not 1e-15 < np.nanmax(g) < 0.5:
        raise InputError(
            f"as {unit}, its readings reach {np.nanmax(g):.3g} S, which no memristor has. "
            f"Add --unit with their prefix. {normalised}"
        )
    return g
