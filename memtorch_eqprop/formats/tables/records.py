"""Tables with a row for each example, whose columns may hold numbers or text."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from memtorch_eqprop._errors import InputError, suggest
from memtorch_eqprop.formats.tables.archives import read_archive
from memtorch_eqprop.formats.tables.cells import MAX_CELLS, Row, Sheet, number, read_sheets
from memtorch_eqprop.formats.tables.names import name_key

_EMPTY = re.compile(r"|\?|nan|#?n/?a|<na>|null|#(div/0|value|ref|num)!", re.IGNORECASE)
_NO_TEXT = re.compile(r"|\?|nan|NaN|<NA>|#N/A|#(DIV/0|VALUE|REF|NUM)!")
_NO_NUMBER = re.compile(r"none|missing|n\.a\.|[-.\u2013\u2014]+", re.IGNORECASE)  # or else a label
_SYMBOL = re.compile(r"(?<![^-+])[$€£¥] ?| ?[$€£¥%]$")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_DECIMAL = "Add --data.decimal point or --data.decimal comma."


@dataclass
class Records:
    """A table as text.

    Attributes:
        columns: The cells of each column as they are written, by its name.
        lines: Where each row is in the file, counted from 1.
        named: Whether the file names its columns. If not, they are "column 1" and so on.
        notes: What was skipped or assumed, as sentences.
    """

    path: Path
    columns: dict[str, Sequence[str]]
    lines: list[int]
    named: bool
    notes: list[str]
    _by_key: dict[str, list[str]] = field(default_factory=dict, init=False, repr=False)

    def find(self, name: str) -> str | None:
        """Returns the table's own name for this column, or None if it has no such column.

        A name that looks alike counts, whatever its spacing, if only one column has such a name.
        """
        if name in self.columns:
            return name
        if not self._by_key:
            for own in self.columns:
                self._by_key.setdefault(_plain(own), []).append(own)
        alike = self._by_key.get(_plain(name), [])
        return alike[0] if len(alike) == 1 and alike[0] in self.columns else None

    def require(self, name: str, flag: str) -> str:
        if (found := self.find(name)) is None:
            near = suggest(name, list(self.columns)[:200])
            raise InputError(f"{self.path} has no column '{name}' for {flag}. {near}")
        return found

    def numbers(self, name: str, remedy: str = "") -> np.ndarray:
        """Returns a column's values, with NaN for its missing cells."""
        values, wrong = parse_numbers(self.columns[name])
        if wrong:
            raise InputError(
                f"{self.path}, line {self.lines[wrong[0]]}: '{self.columns[name][wrong[0]][:30]}' "
                f"in column '{name}' is not a finite number. Correct it or empty the cell{remedy}."
            )
        return values


def is_missing(cell: str) -> bool:
    """Returns whether the cell may stand for a gap. Only its column tells: see `blank_missing`."""
    return bool(_EMPTY.fullmatch(cell))


def blank_missing(cells: Sequence[str]) -> list[str]:
    """Returns a column's cells as they are written, with the empty string for each missing one.

    Words such as NA, None and null are missing only among numbers. Elsewhere they may be names.
    """
    values = {cell: _value(cell) for cell in set(cells)}
    if None not in values.values() and any(map(_is_number, values)):
        gaps = {cell for cell in values if not _is_number(cell)}
    else:
        gaps = set(filter(_NO_TEXT.fullmatch, values))
    return ["" if cell in gaps else cell for cell in cells]


def parse_numbers(cells: Sequence[str]) -> tuple[np.ndarray, list[int]]:
    """Returns the values, with NaN where there is none, and the indices of the cells with text."""
    with suppress(ValueError):
        values = np.array(cells, float)
        if not np.isinf(values).any() and "_" not in "".join(cells):
            return values, []
    known = {cell: _value(cell) for cell in set(cells)}
    wrong = [place for place, cell in enumerate(cells) if known[cell] is None]
    return np.array([known[cell] for cell in cells], float), wrong


def _value(cell: str) -> float | None:
    """Returns the cell's number, NaN for a missing cell, or None for text."""
    if is_missing(cell) or _NO_NUMBER.fullmatch(cell):
        return math.nan
    bare = _SYMBOL.sub("", cell)
    if bare != cell and re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", bare) and "%" not in cell:
        bare = bare.replace(",", "")  # no price has three decimals
    value = number(bare)
    return value if value is not None and math.isfinite(value) else None


def _plain(name: str) -> str:
    return re.sub(r"[\s_]+", "", name_key(name))


def read_records(
    path: Path,
    sheet: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    names: Sequence[str] = (),
) -> Records:
    """Reads a text table, an xlsx workbook or an npz archive.

    Args:
        path: The file.
        sheet: The workbook's sheet to read, if more than one holds a table.
        decimal: point or comma, where the file leaves that open.
        header: Whether the first full row names the columns; None to go by its cells.
        names: The names that the columns are expected to have, such as those that training saw.
            A row that holds them is the header, even if they are numbers or start with #.
    """
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a table, or use --config images.")
    if path.suffix.lower() == ".npz":
        arrays = read_archive(path)
        count = len(next(iter(arrays.values())))
        return Records(path, dict(arrays), list(range(1, count + 1)), True, [])
    chosen = _choose(read_sheets(path, decimal, _DECIMAL, worded=True), sheet, path)
    rows = [row for row in chosen.rows if not row.cells[0].lower().startswith("sep=")]
    notes = [f"The table is on the sheet '{chosen.name}'."] * bool(chosen.name)
    if header is not False and (known := _row_naming(rows, names)) is not None:
        width = len(rows[known].cells)
        names, body = rows[known].cells, rows[known + 1 :]
        body = [row for row in body if not _is_comment(row, width) and row.cells != names]
        if not body:
            raise InputError(f"{path} has no rows below its names. Save a row for each example.")
        if len(body) > 2 and _are_units(body[0].cells, body[1:]):
            body = body[1:]
        while len(body) > 1 and _is_footer(body, width):
            body.pop()
    else:
        names, body = _head_and_body(rows, header, path)
    width = len(names or max((row.cells for row in body), key=len))
    if len(body) * width > MAX_CELLS:
        raise InputError(f"{path} is over the limit of {MAX_CELLS:,} cells. Use a smaller file.")
    for line, cells in body:
        if len(cells) > width or (chosen.spaced and len(cells) < width):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells, but the table has {width} columns. "
                "Give every column a name and a cell, and put quotes around text with separators."
            )
    used = {row.line for row in body} | {row.line for row in rows if row.cells is names}
    if skipped := [str(row.line) for row in rows if row.line not in used]:
        listed = ", ".join(skipped[:8]) + ", ..." * (len(skipped) > 8)
        notes.append(f"Lines skipped as titles, units, comments or totals: {listed}.")
    if names is None:
        notes.append("No row names the columns. If the first one does, add --data.header true.")

    columns: dict[str, Sequence[str]] = {}
    padded = (row.cells + [""] * (width - len(row.cells)) for row in body)
    for place, column in enumerate(zip(*padded, strict=True)):
        name = " ".join(names[place].split()).removeprefix("# ") if names else ""
        if not name and not any(column):
            continue
        name = name or f"column {place + 1}"
        if name in columns:
            raise InputError(f"{path} has two columns named '{name}'. Rename one of them.")
        columns[name] = column
    return Records(path, columns, [row.line for row in body], names is not None, notes)


def _choose(sheets: list[Sheet], name: str | None, path: Path) -> Sheet:
    filled = {sheet.name: sheet for sheet in sheets if sheet.rows}
    if not filled:
        raise InputError(f"{path} is empty. Save a table with a row for each example.")
    if len(filled) == 1 and (name is None or "" in filled):
        return next(iter(filled.values()))
    if name is not None:
        if name not in filled:
            raise InputError(f"{path} has no sheet '{name}'. {suggest(name, filled)}")
        return filled[name]
    tables = [s for s in filled.values() if sum(len(row.cells) > 1 for row in s.rows) > 1]
    if len(tables) != 1:
        raise InputError(f"{path} has the sheets {', '.join(filled)}. Name one with --data.sheet.")
    return tables[0]


def _row_naming(rows: list[Row], names: Sequence[str]) -> int | None:
    """Returns the index of the first row that holds most of these names, if one of the top does."""
    wanted = set(map(_plain, names))
    for at, row in enumerate(rows[:100] if wanted else ()):
        held = {_plain(cell.removeprefix("# ")) for cell in row.cells} & wanted
        if 2 * len(held) > len(wanted) or (held and len(held) == len(row.cells)):
            return at
    return None


def _head_and_body(
    rows: list[Row], header: bool | None, path: Path
) -> tuple[list[str] | None, list[Row]]:
    """Returns the columns' names, or None if there are none, and the rows of examples.

    It leaves out titles above the table, a row of units, comments, repeated names and totals.
    """
    lengths = Counter(len(row.cells) for row in rows if not row.cells[0].startswith("# "))
    width = max(lengths, key=lambda length: (lengths[length] * length, length), default=0)
    first = next((n for n, row in enumerate(rows) if len(row.cells) >= width), 0)
    # A comment may name the columns, as NumPy writes it, but only right above the numbers.
    while rows[first + 1 :] and rows[first].cells[0].startswith("# "):
        below = rows[first + 1].cells
        if len(below) == len(rows[first].cells) and any(_is_number(cell) for cell in below):
            break
        first += 1
    # A row with numbers just above the first full one is an example whose last cells are empty.
    while first and _is_short_example(rows[first - 1].cells, rows[first].cells):
        first -= 1
    body = [row for row in rows[first + 1 :] if not _is_comment(row, width)]
    names = None
    if rows and (_is_header(rows[first].cells, body) if header is None else header):
        names = rows[first].cells
        body = [row for row in body if row.cells != names or all(map(_is_number, names))]
        if len(body) > 2 and _are_units(body[0].cells, body[1:]):
            body = body[1:]
    elif rows:
        above = rows[first - 1] if first else None
        if header is None and above and 1 < len(above.cells) == width - 1:
            raise InputError(
                f"{path}, line {above.line}: {width - 1} names for {width} columns. Give every "
                "column a name, or add --data.header false."
            )
        body = [rows[first], *body]
    while len(body) > 1 and _is_footer(body, width):
        body.pop()
    if not body:
        raise InputError(f"{path} has no rows below its names. Save a row for each example.")
    return names, body


def _is_number(cell: str) -> bool:
    return math.isfinite(value) if (value := _value(cell)) is not None else False


def _is_short_example(cells: list[str], below: list[str]) -> bool:
    kinds = [(_value(a) is None, _value(b) is None) for a, b in zip(cells, below, strict=False)]
    return any(map(_is_number, cells)) and all(a == b for a, b in kinds)


def _is_comment(row: Row, width: int) -> bool:
    return row.cells[0].startswith("# ") and len(row.cells) < width


def _column(rows: list[Row], place: int) -> list[str]:
    return [row.cells[place] for row in rows[:1000] if row.cells[place:] and row.cells[place]]


def _holds_numbers(cells: list[str]) -> bool:
    return 2 * sum(map(_is_number, cells[:50])) > len(cells[:50])


def _is_header(cells: list[str], body: list[Row]) -> bool:
    counted = [cell for cell in cells if cell]
    if len(counted) > 2 and counted == [str(n) for n in range(len(counted))]:  # as pandas writes
        return True
    if not any(map(_is_number, cells)) and not any(
        cell in _column(body, place) for place, cell in enumerate(cells)
    ):
        return True
    for place, cell in enumerate(cells):
        below = _column(body, place)
        labels = 4 * len(set(below)) <= len(below) and cell not in below
        if _value(cell) is None and below and (_holds_numbers(below) or labels):
            return True
    return False


def _are_units(cells: list[str], body: list[Row]) -> bool:
    over = [cell for place, cell in enumerate(cells) if _holds_numbers(_column(body, place))]
    bracketed = all(re.fullmatch(r"-*|[(\[].*[)\]]", cell) for cell in cells)
    return not any(map(_is_number, cells)) and (bracketed or any(_value(c) is None for c in over))


def _is_footer(body: list[Row], width: int) -> bool:
    cells = body[-1].cells
    label = next(cell for cell in cells if cell)
    if any(label in row.cells for row in body[:-1][:1000]):
        return False
    note = len(cells) == 1 < width and _value(label) is None
    return bool(_SUMMARY.fullmatch(label)) or (note and (width > 2 or " " in label))
