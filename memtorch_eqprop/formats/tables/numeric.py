"""Tables of numbers, as spreadsheets and instruments save them."""

import math
import warnings
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.formats.tables.cells import read_sheets
from memtorch_eqprop.formats.tables.sheets import Row, after_gaps, listing, number


def read_table(path: Path) -> np.ndarray:
    """Returns the table's numbers, of shape (rows, columns).

    Lines above the first row of numbers are headings. A date in the first column, like 2024-03-31
    or 2024-03-31 12:00, becomes its row's number.
    """
    sheets = [sheet for sheet in read_sheets(path) if sheet.rows]
    sheets = [sheet for sheet in sheets if not sheet.hidden] or sheets
    if len(sheets) > 1:
        warnings.warn(f"Of {path}, only the sheet '{sheets[0].name}' is read.", stacklevel=2)
    if sheets and sheets[0].fault:
        raise InputError(f"{path}, {sheets[0].fault}")
    every = sheets[0].rows if sheets else []
    lines = [row for row in every if row.cells[0] != "#" and not row.cells[0].startswith("# ")]
    width = len(lines[-1].cells) if lines else 0
    rows: list[list[float]] = []
    times: dict[int, float] = {}
    for line, cells, _ in lines:
        values = [number(cell) for cell in cells]
        time = _seconds(cells[0]) if values[0] is None and len(cells) == width > 1 else None
        if time is not None and (rows or any(value is not None for value in values)):
            times[line], values[0] = time, len(rows)
        if not rows and _is_heading(cells, values, width):
            continue
        for column, (cell, value) in enumerate(zip(cells, values, strict=True), 1):
            if value is None or not math.isfinite(value):
                raise InputError(
                    f"{path}, line {line}: '{cell[:20]}' in column {column} is not a finite "
                    "number. Correct it, or remove that row or column."
                    + " Write a date like 2024-03-31."
                    * (column == 1 < len(cells))
                )
        if rows and len(values) != len(rows[0]):
            raise InputError(
                f"{path}, line {line}: {len(values)} values, but the lines above have "
                f"{len(rows[0])}. Give every row the same columns."
            )
        rows.append(values)  # type: ignore[arg-type]
    if not rows:
        raise InputError(f"{path} holds no row of numbers. Save a column of values as CSV.")
    _check_times(path, times)
    if not times:
        _check_gaps(path, lines[-len(rows) :])
    return np.array(rows)


def _check_gaps(path: Path, rows: list[Row]) -> None:
    """Refuses a gap in a single column, since that is how a missing value is saved."""
    lines = [rows[at].line - 1 for at in after_gaps(rows)]
    if lines and len(rows[0].cells) == 1:
        raise InputError(
            f"{path}, line {lines[0]} has no value, and closing the gap would shift all later "
            "steps. Fill it in, or remove the line."
        )
    if lines:
        message = f"{path}: these lines have no values, and count as no step: {listing(lines)}."
        warnings.warn(message, stacklevel=3)


def _check_times(path: Path, times: dict[int, float]) -> None:
    gaps, lines = np.diff(list(times.values())), list(times)[1:]
    if (gaps <= 0).any():
        raise InputError(
            f"{path}, line {lines[int((gaps <= 0).argmax())]}: the date is no later than the one "
            "above. Sort the rows with the earliest first, and remove repeats."
        )
    if len(gaps) and gaps.max() > 1.5 * gaps.min():
        raise InputError(
            f"{path}, line {lines[int(gaps.argmax())]}: the dates are uneven. Resample the file, "
            "or remove that column to take each row as one step."
        )


def _seconds(cell: str) -> float | None:
    try:
        time = datetime.fromisoformat(cell)
    except ValueError:
        return None
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()


def _is_heading(cells: list[str], values: list[float | None], width: int) -> bool:
    """Returns whether a line is a heading.

    A line of the table's width that mixes words and numbers is a faulty row, not a heading.
    """
    numbered = cells[0] == "" and values[1:] == list(range(len(cells) - 1))  # as pandas writes it
    words = values.count(None)
    return words == len(cells) or numbered or (words > 0 and len(cells) != width)
