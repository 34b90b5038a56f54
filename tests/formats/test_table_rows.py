"""No row or cell is lost in silence, and the work is bounded."""

import io
import sys

import numpy as np
import pytest
import python_calamine
from formats.table_files import as_text, as_xlsx, read

from memtorch_eqprop import InputError
from memtorch_eqprop.data import SeriesData
from memtorch_eqprop.formats.tables import cells, sheets
from memtorch_eqprop.formats.tables.records import read_records
from memtorch_eqprop.formats.tables.values import blank_missing
from memtorch_eqprop.measurements.reader import Hints, read_ramps

BODY = "p,1.5,yes\nq,2.5,no\nr,3.5,no\n"


@pytest.mark.parametrize(
    ("text", "lines", "note"),
    [
        (f"id,x,y\n{BODY}#4,4.5,no\n# 5,5.5,\n", [2, 3, 4, 5, 6], None),
        (f"id,x,y\n{BODY}sep=a,4.5,no\nMax,1,no\n", [2, 3, 4, 5, 6], None),
        (f"id,x,y\ns,n.d.,no\n{BODY}", [2, 3, 4, 5], None),
        ("x,y\nabout 1.5,K\n2,Na\n3,Na\n4,Li\n", [2, 3, 4, 5], None),
        ("```\nx,y\n2,a\n3,b\n```\n", [3, 4], "totals: 1, 5."),
        (f"id,x,y\n#ff0000,,\n{BODY}", [2, 3, 4, 5], None),
        (f"# a,b,c\n# a,b,d\n# a,b,e\nid,x,y\n{BODY}", [5, 6, 7], "totals: 1, 2, 3."),
        (f"id,x,y\n#checked\n{BODY}", [3, 4, 5], "totals: 2."),
        (f"id,x,y\n{BODY}Mean,2.5,\nStd,1,\n", [2, 3, 4], "totals: 5, 6."),
        (f"id,x,y\n{BODY}\ufeffID,x,y\n{BODY}", [2, 3, 4, 6, 7, 8], "totals: 5."),
        (f"Report,by Ann,May\n\nid,x,y\n{BODY}", [4, 5, 6], "totals: 1."),
        (f"id,x,y\ns,4.5\n{BODY}", [2, 3, 4, 5], "as missing: 2."),
        (f'id,x,y\n"s,1,no\nt",2,no\n{BODY}', [2, 4, 5, 6], "together: 2."),
        ("x\n1\n2\n\n3\n", [2, 3, 5], "as examples: 5."),
    ],
)
def test_a_row_is_kept_or_named(tmp_path, text, lines, note):
    table = read(tmp_path, text)
    assert table.lines == lines and "x" in table.columns
    assert [own.endswith(note or "?") for own in table.notes] == ([True] if note else [])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"id,x,y\n{BODY}id,y,x\ns,1,2\n", "line 5: the columns are named again"),
        (f"id,\u00b5,\u03bc\n{BODY}", "two columns named"),
        ("<html><table><tr><td>1</td></tr></table>", "web page"),
        (f"id,x,y\n{BODY}".encode("utf-16")[:-1], "cut off"),
        (f"id,x,y\n{BODY}s\0,1,no\n", "not a text file"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "damaged"),
    ],
    ids=range(6),
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("text", "names", "first"),
    [
        ("400,410.0,420\n1,2,3\n4,5,6\n", ["400", "410", "420", "y"], 2),
        ("Title\n# of pulses,#x\n1,2\n4,5\n", ["# of pulses", "#x", "y"], 3),
        ("5,6,7\n0,1,2\n4,5,6\n", ["0", "1", "2"], 1),
    ],
)
def test_expected_names_are_the_header_but_never_a_later_example(tmp_path, text, names, first):
    table = read(tmp_path, text, names=names)
    assert table.lines[0] == first
    assert all(map(table.find, names[:-1])) == table.named == (first > 1)


def test_words_for_a_gap_are_missing_only_among_numbers():
    assert blank_missing(["1", "NA", "None", "null", "-"]) == ["1", "", "", "", ""]
    assert blank_missing(["K", "Na", "None", "NA", "#N/A"]) == ["K", "Na", "None", "NA", ""]


@pytest.mark.parametrize("gap", ["", '""'])
def test_a_gap_in_a_signal_is_not_closed(tmp_path, gap):
    (path := tmp_path / "a.csv").write_text(f"v\n1\n2\n{gap}\n4\n5\n")
    with pytest.raises(InputError, match="line 4 has no value"):
        SeriesData(str(path)).read_channels()


def test_too_many_cells_are_refused_before_parsing(tmp_path, monkeypatch):
    def parse(*_, **__):
        pytest.fail("The file was parsed.")

    monkeypatch.setattr(cells, "_quoted_rows", parse)
    monkeypatch.setattr(np, "load", parse)
    with pytest.raises(InputError, match="limit"):
        read(tmp_path, "1,2,3,4,5,6,7,8,9,0\n" * 520_000)
    np.savez_compressed(tmp_path / "a.npz", X=np.zeros((600_000, 10), np.int8))
    with pytest.raises(InputError, match="limit"):
        read_records(tmp_path / "a.npz")
    monkeypatch.setattr(sheets, "MAX_CELLS", 10 - sheets.HEADING_CELLS)
    monkeypatch.setattr(python_calamine, "CalamineWorkbook", None)
    with pytest.raises(InputError, match=r"csv is over the limit"):
        read(tmp_path, as_xlsx([range(6)] * 2))


def test_a_cell_in_a_far_corner_is_refused(tmp_path):
    content = as_xlsx([("a", "b"), (1, 2)], lambda sheet: sheet.cell(1_048_576, 16_384, "x"))
    with pytest.raises(InputError, match="limit"):
        read(tmp_path, content)


def calls(function):
    """Counts the calls and returns of Python's and of C's functions."""
    events = io.BytesIO()
    sys.setprofile(lambda *_: events.write(b"."))
    try:
        function()
    finally:
        sys.setprofile(None)
    return events.tell()


def test_the_work_is_linear_in_the_columns(tmp_path):
    def work(count):
        loop = np.r_[10:16, 16:9:-1]
        rows = [[f"G{n} (uS)" for n in range(count)], *np.repeat(loop[:, None], count, 1).tolist()]
        (path := tmp_path / "a.csv").write_text(as_text(rows))
        table = read_records(path)
        return np.array(
            [
                calls(lambda: read_records(path, names=rows[0])),
                calls(lambda: [table.find(name.lower()) for name in rows[0]]),
                calls(lambda: read_ramps([path], Hints())),
            ]
        )

    work(20)  # compiles the patterns
    assert (work(400) < 11 * work(40)).all()
