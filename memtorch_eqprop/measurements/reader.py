"""Reads pulse measurements into ramps, and says how it understood them."""

import re
import shlex
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from memtorch_eqprop._errors import InputError, NoEffectWarning, warn
from memtorch_eqprop.formats.tables import arrays
from memtorch_eqprop.formats.tables.cells import read_sheets
from memtorch_eqprop.formats.tables.columns import FEWEST, Table, find_tables
from memtorch_eqprop.formats.tables.headings import (
    Unit,
    device_in,
    direction_in,
    names_a_cycle,
    owner_in,
    unit_in,
)
from memtorch_eqprop.formats.tables.names import grouped, listed, name_key
from memtorch_eqprop.formats.tables.sheets import Sheet
from memtorch_eqprop.measurements.doubts import refuse_endurance_log
from memtorch_eqprop.measurements.grouping import assign_devices, groupings, name_by_labels
from memtorch_eqprop.measurements.ramps import Ramp, directions
from memtorch_eqprop.measurements.roles import overlap, roles_in
from memtorch_eqprop.measurements.traces import GUESSED, Trace
from memtorch_eqprop.measurements.units import siemens, voltages_of, without_glitches

_PREFERRED = ("conductance", "resistance", "current")


@dataclass(frozen=True)
class Hints:
    """What the user has said about the files. The flags of fit-device explain the fields."""

    unit: Unit | None = None
    read_voltage: float | None = None
    normalised: bool = False
    layout: str | None = None
    columns: Sequence[str] = ()
    devices: str | None = None
    decimal: str | None = None
    sheets: Sequence[str] = ()


class _Read(NamedTuple):
    """One table: the ramps and the label of each column, and what they were read as."""

    traces: list[list[Ramp]]
    labels: list[str]
    quantity: str
    note: str


def read_ramps(paths: Sequence[Path], hints: Hints) -> tuple[list[Ramp], list[str]]:
    """Returns all the ramps in these files, and a line on each assumption made in reading them.

    Warns of each hint that finds nothing to act on.
    """
    parts: list[list[_Read]] = []  # by sheet
    notes: list[str] = []
    ambiguous = False
    for path in paths:
        if path.suffix.lower() in arrays.SUFFIXES:
            sheets = arrays.read_arrays(path)
        else:
            sheets = read_sheets(path, hints.decimal, "Add --decimal comma, or --decimal point.")
            ambiguous = ambiguous or _mark_matters(path, hints.decimal, sheets)
        chosen = _chosen(path, sheets, hints.sheets)
        quiet = warnings.catch_warnings(action="ignore", category=RuntimeWarning)
        with np.errstate(all="ignore"), quiet:
            found = _read_file(path, chosen, hints)
        for place, tables in found.items():
            own = [table.note for table in tables] or ["left out, since it holds no ramp"]
            notes += [f"{place}: {note}" for note in own]
        notes += [f"{path}: {note}" for sheet in chosen for note in sheet.notes]
        if not hints.sheets and len(chosen) < len(sheets):
            hidden = listed([repr(sheet.name) for sheet in sheets if sheet.hidden])
            notes.append(f"{path}: left out the hidden sheets {hidden} (--sheets chooses)")
        parts += filter(None, found.values())
    tables = [table for part in parts for table in part]
    if hints.read_voltage and all(table.quantity != "current" for table in tables):
        remedy = "If they are, give their --unit, or name their --columns."
        _idle("--read-voltage", "the readings were not taken as currents", remedy)
    if hints.decimal and not ambiguous:
        _idle("--decimal", "no number in the files can be read in two ways, as 12,500 can")
    notes += _turn_round(tables)
    traces = [[trace for table in part for trace in table.traces] for part in parts]
    groups = groupings(traces)
    by_place = hints.devices in ("files", "columns")
    if by_place and len(groups[str(hints.devices)]) == len(groups["labels"]) == 1:
        group = "file or sheet" if hints.devices == "files" else "trace"
        _idle(f"--devices {hints.devices}", f"there is only one {group}, and so one device")
    cycles = all(names_a_cycle(label) for table in tables for label in table.labels)
    ramps, note = assign_devices(traces, hints.devices, cycles)
    return ramps, [*notes, note]


def _idle(flag: str, reason: str, remedy: str = "Leave it out.") -> None:
    warn(NoEffectWarning(f"{flag} has no effect, since {reason}. {remedy}", flag), stacklevel=3)


def _mark_matters(path: Path, decimal: str | None, sheets: list[Sheet]) -> bool:
    other = "point" if decimal == "comma" else "comma"
    return decimal is not None and read_sheets(path, other) != sheets


def _chosen(path: Path, sheets: list[Sheet], wanted: Sequence[str]) -> list[Sheet]:
    if not wanted or not any(sheet.name for sheet in sheets):
        if wanted:
            _idle("--sheets", f"{path} has none")
        return [sheet for sheet in sheets if not sheet.hidden] or sheets
    known = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    known |= {name_key(sheet.name): sheet for sheet in sheets}
    if missing := [name for name in wanted if name_key(name) not in known]:
        names = ", ".join(repr(sheet.name) for sheet in sheets[:12])
        raise InputError(f"{path} has no sheet {missing[0]!r}. Give a number, or one of {names}.")
    return [s for s in sheets if any(known[name_key(name)] is s for name in wanted)]


def _read_file(path: Path, sheets: list[Sheet], hints: Hints) -> dict[str, list[_Read]]:
    """Returns the tables of each sheet, by its place."""
    found: dict[str, list[_Read]] = {}
    errors, good = [], {}
    for sheet in sheets:
        place = f"{path}, sheet '{sheet.name}'" if sheet.name else str(path)
        try:
            if sheet.fault:
                raise InputError(sheet.fault)
            every = find_tables(sheet, hints.layout)
            tables = [t for t in every if any(len(c.values) >= FEWEST for c in t.columns)]
            if tables and (few := len(every) - len(tables)):
                note = f"left out {few} of its {len(every)} blocks, for under {FEWEST} readings"
                tables[0] = tables[0]._replace(notes=(*tables[0].notes, note))
            titled = (table._replace(title=f"{table.title} {sheet.name}") for table in tables)
            found[place] = [_read_table(table, tables[0], hints, place) for table in titled]
        except InputError as error:
            errors.append(f"{place}: {error}")
        if tops := [r.g.max() for t in found.get(place, ()) for trace in t.traces for r in trace]:
            good[sheet.name] = max(tops)
    if errors and good:
        names = shlex.join(list(good)[:12])
        raise InputError(f"{errors[0].rpartition('. ')[0]}. To read the rest, add --sheets {names}")
    if errors:
        raise InputError(errors[0])
    if not good:
        raise InputError(f"{path} holds no ramp of {FEWEST} readings or more. Check the file.")
    if not hints.sheets and max(good.values()) > 100 * min(good.values()):
        raise InputError(
            f"{path}: its sheets are on different scales. Choose among them, as in --sheets "
            f"{shlex.quote(next(iter(good)))}"
        )
    return found


def _turn_round(tables: list[_Read]) -> list[str]:
    """Reverses, in place, any ramps that run against their label, and returns a note if so.

    Some fitting scripts want the ramp down listed from low to high, like the ramp up.
    """
    labelled = [pair for t in tables for pair in zip(t.traces, t.labels, strict=True)]
    ways = directions(ramp for trace, _ in labelled for ramp in trace)
    if len(ways) > 1 or not {direction_in(label) for _, label in labelled} >= {1, -1}:
        return []
    against = [(trace, label) for trace, label in labelled if -direction_in(label) in ways]
    for trace, _ in against:
        trace[:] = [Ramp(r.device, r.pulses[-1] - r.pulses[::-1], r.g[::-1]) for r in trace]
    goes = "rises" if 1 in ways else "falls"
    return [f"'{against[0][1][:40]}' {goes} against its name, so it was read from its end"]


def _read_table(table: Table, first: Table, hints: Hints, place: str) -> _Read:
    roles = roles_in(table, hints.columns)
    units = _units(table, first, roles, hints)
    best = min((unit.quantity for unit in units.values() if unit), key=_PREFERRED.index, default="")
    traces: dict[int, list[Ramp]] = {}
    spans, read_voltage = {}, None
    places = grouped(range(len(roles)), roles.__getitem__)
    for at, unit in units.items():
        if unit and unit.quantity != best:
            continue
        column, trace = table.columns[at], Trace(table.columns, places, at)
        is_read, volts, reads = voltages_of(trace, best == "current")
        reads = hints.read_voltage or reads
        read_voltage = None if reads is None else float(f"{np.nanmedian(reads):.3g}")
        g = without_glitches(np.where(is_read, column.values, np.nan), place)
        g = siemens(g, unit, reads) if unit else g
        guess = owner_in(column.name) if len(units) > 1 else ""
        device = device_in(column.name) or device_in(table.title) or (guess and GUESSED + guess)
        if ramps := trace.ramps(device, g, volts):
            traces[at], spans[at] = ramps, (np.nanmin(g), np.nanmax(g))
    if not traces:
        raise InputError(
            f"it holds no ramp of {FEWEST} readings or more that change. Check the file."
        )
    refuse_endurance_log(trace, [ramp for ramps in traces.values() for ramp in ramps])
    if not hints.columns:
        _check_scales(table, spans)
    name_by_labels([table.columns[at].labels for at in traces], list(traces.values()))
    for at in sorted(units.keys() - traces.keys()) if hints.columns else ():
        unit, name = units[at], table.columns[at].name or at + 1
        other = unit and unit.quantity != best
        reason = f"{best}s are read instead" if other else "it holds no ramp"
        _idle(f"{place}: '{name}' in --columns", reason)

    read_as = " and ".join(sorted({str(units[at] or "normalised values") for at in traces}))
    read_as += f" at {read_voltage} V" * (best == "current")
    names = (table.columns[at].name for at in traces)
    labels = [name if direction_in(name) else f"{name} {table.title}".strip() for name in names]
    return _Read(list(traces.values()), labels, best, _note(table, roles, traces, read_as))


def _units(table: Table, first: Table, roles: list[str], hints: Hints) -> dict[int, Unit | None]:
    """Returns the unit of each column of readings, by the column's index.

    Beside a column that names its unit, one that names none counts only if it is on the same scale.
    """
    values = {at: table.columns[at].values for at, role in enumerate(roles) if role == "reading"}
    if not values:
        raise InputError("no column holds readings. Name them with --columns.")
    if hints.unit or hints.normalised:
        return dict.fromkeys(values, hints.unit)
    units = {at: unit_in(table.columns[at].name) for at in values}
    named = {at: unit for at, unit in units.items() if unit}
    stated = {at: unit for at, unit in named.items() if unit.stated}
    usual = None if len(stated) == len(units) else unit_in(table.title) or unit_in(first.title)
    for at in units.keys() - stated.keys():
        own = units[at]
        if own and usual and usual.stated and usual.quantity == own.quantity:
            units[at] = usual
        elif own:  # such as R2 beside R1 (kOhm)
            kin = (other for other, unit in stated.items() if unit.quantity == own.quantity)
            units[at] = next((stated[o] for o in kin if overlap(values[at], values[o], 0)), own)
        elif usual:  # refuses an unknown unit, which the title's must not replace
            brackets = "".join(re.findall(r"[(\[][^\d\s]{1,5}[)\]]", table.columns[at].name))
            unit_in(f"{usual.quantity} {brackets}")
    if named and not usual and not hints.columns:
        for at in units.keys() - named.keys():
            alike = (u for other, u in named.items() if overlap(values[at], values[other]))
            units[at] = next(alike, None)
        return {at: unit for at, unit in units.items() if unit}
    usual = usual or (Unit("current", 1, stated=False) if hints.read_voltage else None)
    if not usual and len(named) < len(units):
        raise InputError(
            "it does not say what its numbers are. Add --unit (such as S, uS or kOhm), "
            "--read-voltage for amperes, or --range for normalised values."
        )
    return {at: unit or usual for at, unit in units.items()}


def _check_scales(table: Table, spans: dict[int, tuple[float, float]]) -> None:
    """Refuses columns on very different scales, which are probably not all readings.

    Rows, and columns that are each named as a device, are allowed to differ.
    """
    names = [table.columns[at].name for at in spans]
    if table.turned or all(map(device_in, names)):
        return
    lows, highs = zip(*spans.values(), strict=True)
    if max(lows) > 1.5 * min(highs) > 0 or max(highs) > 100 * min(highs) > 0:
        shown = (f"{at + 1} spans {low:.3g} to {high:.3g}" for at, (low, high) in spans.items())
        alike = [
            [at for at in spans if overlap(np.array(spans[at]), np.array(own), 0.1)]
            for own in list(spans.values())[-20:]
        ]
        chosen = " ".join(str(at + 1) for at in max(reversed(alike), key=len)[:20])
        raise InputError(
            f"its columns are on different scales: {', '.join(list(shown)[:6])}. Name the "
            f"readings, as in --columns {chosen}"
        )


def _note(table: Table, roles: list[str], traces: dict[int, list[Ramp]], read_as: str) -> str:
    ramps = [ramp for trace in traces.values() for ramp in trace]
    ways = Counter(ramp.direction for ramp in ramps)
    lengths = [round(ramp.pulses[-1]) for ramp in ramps]
    kind = ("row" if table.turned else "column") + "s" * (len(traces) > 1)
    note = f"{len(traces)} {kind} of {read_as}; {ways[1]} ramp{'s' * (ways[1] != 1)} up and "
    note += f"{ways[-1]} down, of {min(lengths)}"
    note += f" to {max(lengths)} pulses" if max(lengths) > min(lengths) else " pulses"
    counted = "pulse" in roles or "burst" in roles
    note += "; pulse numbers given" if counted else "; one pulse from each reading to the next"
    note += "; the pulses' voltages given" * any(ramp.volts is not None for ramp in ramps)
    unused = [
        repr(column.name[:20]) if column.name else f"number {at + 1}"
        for at, column in enumerate(table.columns)
        if at not in traces and roles[at] in ("reading", "other")
    ]
    if unused:
        note += f"; left out {listed(unused)} (--columns chooses)"
    numbers = [c.values for c, role in zip(table.columns, roles, strict=True) if role == "pulse"]
    if any((np.diff(pulses) == 0).any() for pulses in numbers):
        note += "; readings of a ramp with the same pulse number are averaged"
    return "; ".join([note, *table.notes])
