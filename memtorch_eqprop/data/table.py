"""Tables of numbers, as spreadsheets and instruments save them."""

import csv
import math
import re
from pathlib import Path

import numpy as np

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import MEGABYTE, read_text

LIMIT = 64 * MEGABYTE
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?")


def read_table(path: Path) -> np.ndarray:
    """The numbers, of shape (rows, columns). Lines above the first row of numbers are headings."""
    numbered = enumerate(read_text(path, LIMIT).split("\n"), 1)
    lines = [(n, line) for n, line in numbered if line.strip(" \t,;") and line.lstrip()[:2] != "# "]
    separator = _separator([line for _, line in lines], path)
    width = len(_cells(lines[-1][1], separator)) if lines else 0
    rows: list[list[float]] = []
    for number, line in lines:
        cells = _cells(line, separator)
        values = [_number(cell) for cell in cells]
        if not rows and _is_heading(cells, values, width):
            continue
        for column, (cell, value) in enumerate(zip(cells, values, strict=True), 1):
            if value is None or not math.isfinite(value):
                raise InputError(
                    f"{path}, line {number}: '{cell[:20]}' in column {column} is not a finite "
                    "number. Correct it, or remove that row or column."
                )
        if rows and len(values) != len(rows[0]):
            raise InputError(
                f"{path}, line {number}: {len(values)} values, but the lines above have "
                f"{len(rows[0])}. Give every row the same columns."
            )
        rows.append(values)  # type: ignore[arg-type]
    if not rows:
        raise InputError(f"{path} holds no row of numbers. Save a column of values as CSV.")
    return np.array(rows)


def _is_heading(cells: list[str], values: list[float | None], width: int) -> bool:
    """A line of the table's width that mixes words and numbers is a faulty row, not a heading."""
    numbered = cells[0] == "" and values[1:] == list(range(len(cells) - 1))  # as pandas writes it
    words = values.count(None)
    return words == len(cells) or numbered or (words > 0 and len(cells) != width)


def _separator(lines: list[str], path: Path) -> str | None:
    data = [line.strip() for line in lines if re.match(r"""\s*["']?[-+.]?\d""", line)]
    found = next((s for s in ";\t|," if 2 * sum(s in line for line in data) > len(data)), None)
    if found != ",":
        return found
    if all(_DECIMAL_COMMA.fullmatch(cell) for line in data for cell in line.split()):
        # Either whole numbers in two columns, or decimal commas.
        titled = lines[0].strip() != data[0]
        if any(" " in line or "," not in line for line in data) or (titled and "," not in lines[0]):
            return None
        if not titled:
            raise InputError(
                f"{path}: '{data[-1][:20]}' may be two numbers, or one with a decimal comma. "
                "Add a first line that names each column."
            )
    return found


def _cells(line: str, separator: str | None) -> list[str]:
    try:
        cells = (
            next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            if separator
            else line.split()
        )
    except csv.Error:
        cells = [line]
    cells = [cell.strip().strip("\"'") for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None
