"""Helpers that save one table in many ways."""

import csv
import io
import zipfile

import openpyxl
import xlwt
from hypothesis import settings

from memtorch_eqprop.formats.tables.records import read_records

SEEDED = settings(derandomize=True, deadline=None, max_examples=120, database=None)


def as_text(rows, separator=",", quoting=csv.QUOTE_MINIMAL, end="\n"):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=end).writerows(rows)
    return text.getvalue()


def as_xlsx(rows, edit=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([None if cell == "" else cell for cell in row])
    edit(book.active)
    book.save(file := io.BytesIO())
    return file.getvalue()


def as_xls(rows):
    sheet = (book := xlwt.Workbook()).add_sheet("Sheet")
    for line, row in enumerate(rows):
        for place, cell in enumerate(row):
            sheet.write(line, place, cell)
    book.save(file := io.BytesIO())
    return file.getvalue()


def as_ods(rows):
    def cell(value):
        kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
        text = f"<text:p>{value}</text:p>"
        return f"<table:table-cell office:value-type={kind}>{text}</table:table-cell>"

    table = "".join(f"<table:table-row>{''.join(map(cell, r))}</table:table-row>" for r in rows)
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="Sheet">{table}</table:table>')
    return file.getvalue()


def edited(workbook, old, new):
    """Returns the workbook with a change in its XML, as another program would have saved it."""
    source = zipfile.ZipFile(io.BytesIO(workbook))
    assert any(old in source.read(name) for name in source.namelist())
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name in source.namelist():
            archive.writestr(name, source.read(name).replace(old, new))
    return file.getvalue()


def read(folder, content, **options):
    (path := folder / "mine.csv").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    return read_records(path, **options)
