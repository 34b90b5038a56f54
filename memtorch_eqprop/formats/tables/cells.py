"""Tables as spreadsheets and instruments save them, cut into cells of text."""

import csv
import io
import re
from collections import Counter
from contextlib import suppress
from itertools import islice
from pathlib import Path

from memtorch_eqprop._encodings import find_encoding
from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import MEGABYTE, read_bytes, read_text
from memtorch_eqprop.formats.tables.decimals import ungroup
from memtorch_eqprop.formats.tables.sheets import LIMIT, MAX_CELLS, Row, Sheet, check_cells, trimmed
from memtorch_eqprop.formats.tables.workbooks import SIGNATURES, read_workbook

_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?")
_UNGROUP = "Save it without thousands separators, and with more or fewer decimals."
_ENDS_IN_A_NUMBER = re.compile(r"""(^|[\s,;|])["']?[-+.]?\d[\d.,eE+-]*["']?[\s,;|"]*$""")


def read_sheets(
    path: Path, decimal: str | None = None, remedy: str = _UNGROUP, *, worded: bool = False
) -> list[Sheet]:
    """Returns a text file's one table, or the sheets of a workbook.

    `decimal` is point or comma, if known. `remedy` says what to do if the file leaves that open.
    A `worded` table may have text in any column, and line breaks within quotes.
    """
    data = read_bytes(path, LIMIT)
    if data.startswith(SIGNATURES):
        sheets = read_workbook(path, data)
        for at, sheet in enumerate(sheets):
            try:
                ungroup(sheet.rows, decimal, ".", remedy)
            except InputError as error:
                sheets[at] = sheet._replace(fault=sheet.fault or str(error))
        return sheets
    text = read_text(path, LIMIT)
    if re.match(r"\s*<(\?xml|html|!doctype|table)\b", text, re.IGNORECASE):
        raise InputError(f"{path} is a web page or XML. Save its table as CSV or xlsx.")
    text = re.sub(r'\A"?sep=.*', "", text, flags=re.IGNORECASE)  # a hint for Excel
    separator = _steadiest_separator(text[: 2 * MEGABYTE])
    _check_size(text, separator, path)
    if worded and separator:
        rows = _quoted_rows(text, separator, path)
    else:
        numbered = enumerate(text.split("\n"), 1)
        lines = [(n, line) for n, line in numbered if line.strip(' \t,;|"')]
        separator = None if worded else _separator([line for _, line in lines], path)
        rows = [row for n, line in lines if (row := _row(n, line, separator)).cells]
    try:
        ungroup(rows, decimal, "," if separator == ";" else ".", remedy)
    except InputError as error:
        raise InputError(f"{path}, {error}") from None
    encoding = find_encoding(data)
    notes = (f"The text is not UTF-8, and its encoding was guessed to be {encoding.name}.",)
    sheet = Sheet("", rows, not separator, doubtful_letters=not encoding.sure)
    return [sheet._replace(notes=notes) if encoding.guessed else sheet]


def _check_size(text: str, separator: str | None, path: Path) -> None:
    """Refuses a text with too many cells, much sooner than parsing it would."""
    if len(text) < 2 * MAX_CELLS:
        return
    cells, quoted = 0, 0
    for start in range(0, len(text), MEGABYTE):
        parts = text[start : start + MEGABYTE].split('"')
        plain = "x".join(parts[quoted::2])
        quoted = (quoted + len(parts) - 1) % 2
        if separator:
            lines = [line.rstrip(separator) for line in plain.split("\n")]
            cells += "".join(lines).count(separator) + len(lines) - lines.count("")
        else:
            cells += len(plain.split())
        check_cells(path, cells, rough=True)


def _separator(lines: list[str], path: Path) -> str | None:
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
        if any(" " in line for line in data) or any("," not in line for line in titles[-1:] + data):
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
            if filled := trimmed([cell.strip() for cell in cells]):
                rows.append(Row(line, filled, len(cells)))
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{path}, line {line}: a quoted cell does not end where it should. Close its quotes."
        ) from None
    return rows


def _row(place: int, line: str, separator: str | None) -> Row:
    if not separator:  # a unit in brackets stays with its name
        cells = re.findall(r'"[^"]*"|\S+(?: +[(\[][^)\]]*[)\]])?', line)
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    return Row(place, trimmed([cell.strip().strip("\"'") for cell in cells]), len(cells))
