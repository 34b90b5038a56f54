"""Tables with a row for each example, whose columns may hold numbers or text."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import dropwhile
from pathlib import Path

import numpy as np

from memtorch_eqprop._errors import InputError, suggest, warn
from memtorch_eqprop.formats.tables.arrays import read_archive
from memtorch_eqprop.formats.tables.cells import read_sheets
from memtorch_eqprop.formats.tables.framing import head_and_body
from memtorch_eqprop.formats.tables.names import column_key, grouped, listed, name_key
from memtorch_eqprop.formats.tables.sheets import Row, Sheet, after_gaps, check_cells
from memtorch_eqprop.formats.tables.values import is_number, number, parse_numbers

_DECIMAL = "Add --data.decimal point or --data.decimal comma."


@dataclass
class Records:
    """A table as text.

    Attributes:
        columns: The cells of each column as they are written, by its name.
        lines: Where each row is in the file, counted from 1.
        named: Whether the file names its columns. If not, they are "column 1" and so on.
        notes: What was skipped or assumed, as sentences.
        per_cent: What 1% counts as. Some checkpoints were trained with 25% as 25.
    """

    path: Path
    columns: dict[str, Sequence[str]]
    lines: list[int]
    named: bool
    notes: list[str]
    per_cent: float = 0.01

    @cached_property
    def _by_key(self) -> dict[str, list[str]]:
        return grouped(self.columns, column_key)

    def find(self, name: str) -> str | None:
        """Returns the table's own name for this column, or None if it has no such column.

        A name that looks alike counts, whatever its spacing, if only one column has such a name.
        """
        if name in self.columns:
            return name
        alike = self._by_key.get(column_key(name), [])
        return alike[0] if len(alike) == 1 else None

    def require(self, name: str, flag: str) -> str:
        if (found := self.find(name)) is None:
            near = suggest(name, list(self.columns)[:200])
            raise InputError(f"{self.path} has no column '{name}' for {flag}. {near}")
        return found

    def refusal(self, name: str, row: int, problem: str) -> InputError:
        """Returns the error for a cell, which says where it is and then its `problem`."""
        line, cell = self.lines[row], self.columns[name][row][:30]
        return InputError(f"{self.path}, line {line}: '{cell}' in column '{name}' {problem}.")

    def numbers(self, name: str, remedy: str = "") -> np.ndarray:
        """Returns a column's values, with NaN for its missing cells."""
        values, wrong = parse_numbers(self.columns[name])
        if wrong:
            problem = f"is not a finite number. Correct it or empty the cell{remedy}"
            raise self.refusal(name, wrong[0], problem)
        if "%" in "".join(cells := self.columns[name]):
            signed = np.array([cell.endswith("%") for cell in cells])
            if self.per_cent != 0.01:
                values[signed] *= 100 * self.per_cent
            elif (bare := ~signed & (np.abs(values) > 1)).any():
                raise InputError(
                    f"{self.path}, line {self.lines[bare.argmax()]}: '{cells[bare.argmax()]}' has "
                    f"no % sign, but others in column '{name}' do. Write them all in the same way."
                )
        return values


def read_records(
    path: Path,
    sheet: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    names: Sequence[str] = (),
) -> Records:
    """Reads a text table, a workbook or an npz archive.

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
    if chosen.fault:
        raise InputError(f"{path}, sheet '{chosen.name}': {chosen.fault}")
    titles, head, body = head_and_body(chosen.rows, header, names, path)
    width = len(titles or max((row.cells for row in body), key=len))
    check_cells(path, len(body) * width)
    for line, cells, _ in body:
        if len(cells) > width or (chosen.spaced and len(cells) < width):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells, but the table has {width} columns. "
                "Give every column a name and a cell, and put quotes around text with separators."
            )
        if chosen.doubtful_letters and not all(map(str.isascii, cells)):
            raise InputError(
                f"{path}, line {line}: the file is not UTF-8, and its letters read differently in "
                "several code pages. Save it as CSV UTF-8, or as a workbook."
            )
    columns = _columns(titles or [""] * width, body, path)
    notes = _notes(chosen, head, body, width) + _per_cents(columns)
    return Records(path, columns, [row.line for row in body], titles is not None, notes)


def read_numbers(path: Path) -> Records:
    """Reads a table of numbers alone, which may have decimal commas, from their first row on.

    A single row is taken as a column.
    """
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


def _columns(titles: list[str], body: list[Row], path: Path) -> dict[str, Sequence[str]]:
    columns: dict[str, Sequence[str]] = {}
    spellings: dict[str, str] = {}
    padded = (row.cells + [""] * (len(titles) - len(row.cells)) for row in body)
    for place, column in enumerate(zip(*padded, strict=True)):
        name = " ".join(titles[place].split())
        name = name if place or name.startswith("# of ") else name.removeprefix("# ")
        if not name and not any(column):
            continue
        name = name or f"column {place + 1}"
        # Case may tell two quantities apart, such as t and T.
        if name in columns or spellings.setdefault(name_key(name), name).lower() != name.lower():
            raise InputError(f"{path} has two columns named '{name}'. Rename one of them.")
        columns[name] = column
    return columns


def _notes(sheet: Sheet, head: list[Row], body: list[Row], width: int) -> list[str]:
    notes = [f"The table is on the sheet '{sheet.name}'."] if sheet.name else []
    notes += sheet.notes
    used = {row.line for row in (*head, *body)}
    lines = {
        "Lines skipped as titles, units, comments, repeated names or totals": [
            row.line for row in sheet.rows if row.line not in used
        ],
        "Lines with too few cells, whose last ones are taken as missing": [
            row.line for row in body if 0 < row.written < width
        ],
        "Lines on which quotes hold a cell of several lines together": [
            row.line for row in body if row.written and "\n" in "".join(row.cells)
        ],
        "Lines below empty ones, which are not taken as examples": [
            body[at].line for at in after_gaps([row.line for row in body]) if width == 1
        ],
    }
    notes += [f"{title}: {listed(found)}." for title, found in lines.items() if found]
    if not head:
        notes.append("No row names the columns. If the first one does, add --data.header true.")
    return notes


def _per_cents(columns: dict[str, Sequence[str]]) -> list[str]:
    names = [
        name
        for name, cells in columns.items()
        if "%" in "".join(cells) and any(is_number(c) for c in cells if c.endswith("%"))
    ]
    return [f"Per cents are read as fractions, so 25% is 0.25: {listed(names)}."] if names else []


def _choose(sheets: list[Sheet], name: str | None, path: Path) -> Sheet:
    filled = {sheet.name: sheet for sheet in sheets if sheet.rows}
    if not filled:
        raise InputError(f"{path} is empty. Save a table with a row for each example.")
    if len(filled) == 1 and (name is None or "" in filled):
        return next(iter(filled.values()))
    if name is not None:
        alike = [own for own in filled if name_key(own) == name_key(name)]
        if not alike:
            raise InputError(f"{path} has no sheet '{name}'. {suggest(name, filled)}")
        return filled[name if name in filled else alike[0]]
    tables = [s for s in filled.values() if sum(len(row.cells) > 1 for row in s.rows) > 1]
    tables = [sheet for sheet in tables if not sheet.hidden] or tables
    if len(tables) != 1:
        raise InputError(f"{path} has the sheets {', '.join(filled)}. Name one with --data.sheet.")
    return tables[0]
