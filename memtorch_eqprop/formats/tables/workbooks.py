"""Excel and OpenDocument workbooks, as the cells of the CSV that would be saved from each sheet."""

import io
import re
import zipfile
from pathlib import Path
from typing import Any

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.formats.tables.names import listed
from memtorch_eqprop.formats.tables.sheets import (
    LIMIT,
    MAX_CELLS,
    Row,
    Sheet,
    StoredNumber,
    check_cells,
    too_large,
    trimmed,
)

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MAX_AREA = 4 * MAX_CELLS  # of the rectangle around a sheet's cells, all of which takes memory
_UNCALCULATED = "#UNCALCULATED!"
_FORMULA = re.compile(
    rb"<c\b([^<>]*)>\s*<f\b[^<>]*(?:/>|>[^<]*</f>)\s*(<v ?/>|<v>[^<]*</v>)?\s*</c>"
)


def read_workbook(path: Path, data: bytes) -> list[Sheet]:
    import python_calamine as calamine

    try:
        content = _with_all_cells(path, data) if data.startswith(b"PK") else data
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets, area = [], 0
        for about in book.sheets_metadata:
            if about.typ == calamine.SheetTypeEnum.WorkSheet:
                page = book.get_sheet_by_name(about.name)
                if page.end and (area := area + (page.end[0] + 1) * (page.end[1] + 1)) > _MAX_AREA:
                    raise too_large(path)
                sheets.append(_sheet(page, about.visible != calamine.SheetVisibleEnum.Visible))
        return sheets
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # a panic in calamine is no Exception, and has no class to import
        raise InputError(
            f"{path} is damaged, has a password, is over the limit of {MAX_CELLS:,} cells, or is "
            "no workbook. Save the table again, or as CSV."
        ) from None


def _with_all_cells(path: Path, data: bytes) -> bytes:
    """Returns the workbook with text in the cells of xlsx that calamine would give as empty.

    Those are errors such as #DIV/0!, and formulas that were never calculated. A workbook that is
    too large is refused here, before it is parsed.
    """
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(part.file_size for part in archive.infolist()) > 8 * LIMIT:
        raise too_large(path)
    names = archive.namelist()
    pages = {n: archive.read(n) for n in names if re.fullmatch(r"xl/worksheets/[^/]+\.xml", n)}
    check_cells(path, sum(xml.count(b"</c>") for xml in pages.values()), rough=True)
    stale = "xl/workbook.xml" in names and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    changed = {}
    for name, xml in pages.items():
        if (shown := _mark_uncalculated(xml, stale).replace(b' t="e">', b' t="str">')) != xml:
            changed[name] = shown
    if not changed:
        return data
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as written:
        for name in dict.fromkeys(names):
            written.writestr(name, changed.get(name) or archive.read(name))
    return copy.getvalue()


def _mark_uncalculated(xml: bytes, stale: bool) -> bytes:
    """`stale` is whether the workbook asks to be calculated when it is opened."""
    if b"</f>" not in xml:
        return xml
    # Some libraries store a zero for every result.
    zeros = stale and all(found[2] == b"<v>0</v>" for found in _FORMULA.finditer(xml))

    def marked(found: re.Match[bytes]) -> bytes:
        empty = found[2] in (None, b"<v/>", b"<v />", b"<v></v>")
        if not zeros and (not empty or b't="str"' in found[1]):
            return found[0]
        attributes = re.sub(rb' t="\w+"', b"", found[1])
        return b'<c%s t="str"><v>%s</v></c>' % (attributes, _UNCALCULATED.encode())

    return _FORMULA.sub(marked, xml)


def _sheet(page: Any, hidden: bool) -> Sheet:
    rows, fault = [], ""
    for line, values in enumerate(page.to_python(skip_empty_area=False), 1):
        if values.count("") < len(values) and (cells := trimmed([_text(v) for v in values])):
            rows.append(Row(line, cells))
            if not fault and _UNCALCULATED in cells:
                fault = (
                    f"line {line}, column {cells.index(_UNCALCULATED) + 1} has a formula that was "
                    "never calculated. Open the workbook in a spreadsheet program, and save it."
                )
    merged = page.merged_cell_ranges or ()
    below_headings = rows[min(2, len(rows) - 1)].line - 1 if rows else 0
    lines = sorted(
        {top + 1 for (top, _), (end, _) in merged if end >= max(top + 1, below_headings)}
    )
    notes = (f"As in a CSV, cells merged over rows fill only their first line: {listed(lines)}.",)
    return Sheet(page.name, rows, notes=notes if lines else (), hidden=hidden, fault=fault)


def _text(value: object) -> str:
    if isinstance(value, float):
        return StoredNumber(repr(value).removesuffix(".0"))
    text = str(value).replace("\r\n", "\n").strip()
    return text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-")
