"""Tables as spreadsheets and instruments save them, cut into cells of text."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import MEGABYTE, read_bytes, read_text

LIMIT = 64 * MEGABYTE
MAX_CELLS = 5_000_000  # in a workbook, which is compressed
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?")
_NUMERIC = re.compile(r"[-+]?\d+([.,]\d{3})*([.,]\d+)?([eE][-+]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
_UNGROUP = "Save it without thousands separators, and with more or fewer decimals."
_ENDS_IN_A_NUMBER = re.compile(r"""(^|[\s,;|])["']?[-+.]?\d[\d.,eE+-]*["']?[\s,;|"]*$""")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet(NamedTuple):
    name: str  # empty for a text file
    rows: list[Row]  # without the empty ones
    spaced: bool = False  # whether only spaces separate the cells, so that none can be empty


def read_sheets(
    path: Path, decimal: str | None = None, remedy: str = _UNGROUP, *, worded: bool = False
) -> list[Sheet]:
    """Returns a text file's one table, or the sheets of an xlsx workbook.

    `decimal` is point or comma, if known. `remedy` says what to do if the file leaves that open.
    A `worded` table may have text in any column, and line breaks within quotes.
    """
    data = read_bytes(path, LIMIT)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return _workbook(path, data)
    text = read_text(path, LIMIT)
    if worded and (separator := _steadiest_separator(text)):
        rows = _quoted_rows(text, separator, path)
    else:
        numbered = enumerate(text.split("\n"), 1)
        lines = [(n, line) for n, line in numbered if line.strip(' \t,;"')]
        separator = None if worded else _separator([line for _, line in lines], path)
        rows = [Row(n, cells) for n, line in lines if (cells := _cells(line, separator))]
    if decimal := decimal or _decimal(rows, separator, path, remedy):
        mark = "." if decimal == "comma" else ","
        for _, cells in rows:
            cells[:] = [c.replace(mark, "") if _GROUPED[mark].fullmatch(c) else c for c in cells]
    return [Sheet("", rows, not separator)]


def _decimal(rows: list[Row], separator: str | None, path: Path, remedy: str) -> str | None:
    """Returns the decimal mark, point or comma, or None if no number like 12,500 depends on it."""
    numeric = [cell for row in rows for cell in row.cells if _NUMERIC.fullmatch(cell)]
    marked = {mark: [cell for cell in numeric if mark in cell] for mark in ".,"}
    usual, other = (",", ".") if separator == ";" else (".", ",")
    wholes = [cell.partition(usual)[0] for cell in marked[other]]
    if not wholes or not all(map(_GROUPED[other].fullmatch, wholes)):
        return None
    if marked[usual] or any(cell.count(other) > 1 for cell in marked[other]):
        return "comma" if usual == "," else "point"
    raise InputError(
        f"{path}: the '{other}' in '{marked[other][0]}' may mark decimals or thousands. {remedy}"
    )


def number(cell: str) -> float | None:
    """Returns the number in a cell, or None if it holds none.

    The decimal mark may be a point or a comma. Where a cell has both, the first groups thousands.
    """
    if re.fullmatch(r"[-+]?\d{1,3}([.,' \u202f])\d{3}(\1\d{3})*(?!\1)[.,]\d+", cell):
        cell = re.sub(r"[.,' \u202f](?=.*[.,])", "", cell)
    elif re.fullmatch(r"[-+]?\d{1,3}([' \xa0\u202f]\d{3})+", cell):
        cell = re.sub(r"[^-\d]", "", cell)
    try:
        return None if "_" in cell else float(cell.replace(",", "."))
    except ValueError:
        return None


def _workbook(path: Path, data: bytes) -> list[Sheet]:
    import openpyxl

    sheets, cells = [], 0
    too_large = InputError(f"{path} is over the limit of {MAX_CELLS:,} cells. Use a smaller file.")
    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 8 * LIMIT:
            raise too_large
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for page in book.worksheets:
                page.reset_dimensions()
                rows = []
                for line, values in enumerate(page.iter_rows(values_only=True), 1):
                    if (cells := cells + len(values) + 1) > MAX_CELLS:
                        raise too_large
                    texts = _trimmed(["" if value is None else str(value) for value in values])
                    rows += [Row(line, texts)] * any(texts)
                sheets.append(Sheet(page.title, rows))
    except InputError:
        raise
    except Exception:  # each layer of the format raises its own kinds
        raise InputError(
            f"{path} is damaged, or no xlsx workbook. Save it again, or as CSV."
        ) from None
    return sheets


def _separator(lines: list[str], path: Path) -> str | None:
    lines = [line for line in lines if not line.lower().startswith("sep=")]
    data = [
        line
        for line in lines
        if _ENDS_IN_A_NUMBER.search(line[-200:]) or line.lstrip(" \"'-+.")[:1].isdigit()
    ]
    found = next((s for s in ";\t|," if 2 * sum(s in line for line in data) > len(data)), None)
    if found != ",":
        return found
    data = [line.strip() for line in data]
    if all(_DECIMAL_COMMA.fullmatch(cell) for line in data for cell in line.split()):
        # Either whole numbers in two columns, or decimal commas.
        titles = lines[: [line.strip() for line in lines].index(data[0])]
        if any(" " in line or "," not in line for line in data) or (
            titles and "," not in titles[-1]
        ):
            return None
        if not titles:
            raise InputError(
                f"{path}: '{data[-1][:20]}' may be two numbers, or one with a decimal comma. "
                "Add a first line that names each column."
            )
    return found


def _steadiest_separator(text: str) -> str | None:
    """Returns the separator that gives the most rows the same width, or None.

    A comma loses ties, since it may be a decimal mark.
    """
    votes = {}
    for separator in ";\t|,":
        widths: Counter[int] = Counter()
        with suppress(csv.Error):
            rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
            widths.update(len(row) for row in islice(filter(any, rows), 500))
        if widths[1] <= widths.total() / 2:
            votes[separator] = max((n for width, n in widths.items() if width > 1), default=0)
    return max(votes, key=votes.__getitem__, default=None)


def _quoted_rows(text: str, separator: str, path: Path) -> list[Row]:
    # A strict reader notices a quote that is never closed, but allows no space after one.
    text = re.sub(rf'" +(?=[{separator}\n]|\Z)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    rows, line = [], 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            rows += [Row(line, cells)] * bool(cells)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{path}, line {line}: a quoted cell does not end where it should. Close its quotes."
        ) from None
    return rows


def _cells(line: str, separator: str | None) -> list[str]:
    if not separator:  # a unit in brackets stays with its name
        return _trimmed(re.findall(r'"[^"]*"|\S+(?: +[(\[][^)\]]*[)\]])?', line))
    try:
        return _trimmed(next(csv.reader([line], delimiter=separator, skipinitialspace=True)))
    except csv.Error:
        return [line]


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip().strip("\"'") for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells
