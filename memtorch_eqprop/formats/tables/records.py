"""Tables with a row for each example, whose columns may hold numbers or text."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from memtorch_eqprop._errors import InputError, suggest
from memtorch_eqprop.formats.tables.archives import read_archive
from memtorch_eqprop.formats.tables.cells import read_sheets
from memtorch_eqprop.formats.tables.framing import head_and_body
from memtorch_eqprop.formats.tables.names import column_key, listed, name_key
from memtorch_eqprop.formats.tables.sheets import (
    MAX_CELLS,
    Row,
    Sheet,
    after_gaps,
    too_large,
)
from memtorch_eqprop.formats.tables.values import is_number, parse_numbers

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
    _by_key: dict[str, list[str]] = field(default_factory=dict, init=False, repr=False)

    def find(self, name: str) -> str | None:
        """Returns the table's own name for this column, or None if it has no such column.

        A name that looks alike counts, whatever its spacing, if only one column has such a name.
        """
        if name in self.columns:
            return name
        if not self._by_key:
            for own in self.columns:
                self._by_key.setdefault(column_key(own), []).append(own)
        alike = self._by_key.get(column_key(name), [])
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
    if len(body) * width > MAX_CELLS:
        raise too_large(path)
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
            body[at].line for at in after_gaps(body) if width == 1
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
