"""Tables of numbers alone, which may stand in one row or have decimal commas."""

from itertools import dropwhile
from pathlib import Path

from memtorch_eqprop._errors import InputError, warn
from memtorch_eqprop.formats.tables.cells import read_sheets
from memtorch_eqprop.formats.tables.records import Records
from memtorch_eqprop.formats.tables.sheets import number


def read_numbers(path: Path) -> Records:
    """Returns the rows from the first one of numbers on. A single row is taken as a column."""
    sheets = [sheet for sheet in read_sheets(path) if sheet.rows]
    sheets = [sheet for sheet in sheets if not sheet.hidden] or sheets
    if len(sheets) > 1:
        warn(f"Of {path}, only the sheet '{sheets[0].name}' is read.")
    if sheets and sheets[0].fault:
        raise InputError(f"{path}, {sheets[0].fault}")
    every = sheets[0].rows if sheets else []
    rows = [row for row in every if row.cells[0] != "#" and not row.cells[0].startswith("# ")]
    width = len(rows[-1].cells) if rows else 0
    rows = list(dropwhile(lambda row: _is_heading(row.cells, width), rows))
    if not rows:
        raise InputError(f"{path} holds no row of numbers. Save a column of values as CSV.")
    if uneven := next((row for row in rows if len(row.cells) != len(rows[0].cells)), None):
        raise InputError(
            f"{path}, line {uneven.line}: {len(uneven.cells)} values, but the lines above have "
            f"{len(rows[0].cells)}. Give every row the same columns."
        )
    if len(rows) == 1:
        rows = [rows[0]._replace(cells=[cell]) for cell in rows[0].cells]
    columns = enumerate(zip(*(row.cells for row in rows), strict=True), 1)
    return Records(path, {f"column {n}": c for n, c in columns}, [r.line for r in rows], False, [])


def _is_heading(cells: list[str], width: int) -> bool:
    """A line of the table's width that mixes words and numbers is a faulty row, not a heading."""
    values = [number(cell) for cell in cells]
    numbered = cells[0] == "" and values[1:] == list(range(len(cells) - 1))  # as pandas writes it
    words = values.count(None)
    return words == len(cells) or numbered or (words > 0 and len(cells) != width)
