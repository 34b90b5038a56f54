"""Units, merged headings and gaps survive the way in which a lab saves its file."""

import io
import struct
from pathlib import Path

import numpy as np
import pytest
from formats.table_files import as_text, as_xls, as_xlsx
from measurements.lab_files import DOWN, LOOP, UP, columns
from scipy.io import savemat

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.measurements.reader import Hints, read_ramps


def read(content, name="mine.csv", **hints):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    ramps, notes = read_ramps([Path(name)], Hints(**hints))
    return ramps, "\n".join(notes)


@pytest.mark.parametrize(
    ("heading", "values", "encodings"),
    [
        ("R (k\u03a9)", 1e3 / LOOP, "gbk cp932 cp949 big5 mac_roman cp437 cp1253"),
        ("Resistance / M\u03a9", 1 / LOOP, "gbk cp932 cp949 big5 mac_roman cp437"),
        ("G (\u00b5S)", LOOP, "cp1252 cp1251 mac_roman cp437 cp850"),
        ("G (\u03bcS)", LOOP, "gbk cp932 cp949 big5"),
    ],
)
def test_a_unit_survives_its_code_page(heading, values, encodings):
    for encoding in encodings.split():
        ramps, notes = read(columns(f"Pulse,{heading}", range(41), values).encode(encoding))
        assert ramps[0].g == pytest.approx(1e-6 * UP), encoding
        assert "encoding was guessed" in notes


@pytest.mark.parametrize(
    "heading",
    [
        *("R k Ohm", "R (k-Ohm)", "R [kilo ohms]", "R\uff08k\u2126\uff09", "R (\u33c0)"),
        *("R (set) (kOhm)", "In kOhm\nn,Resistance"),
    ],
)
def test_kilohms_however_they_are_written(heading):
    heading = heading if "\n" in heading else f"n,{heading}"
    assert read(columns(heading, range(41), 1e3 / LOOP))[0][0].g == pytest.approx(1e-6 * UP)


@pytest.mark.parametrize(
    "heading",
    [
        *("R (k¦\xb8)", "R (\u043a\u041e\u043c)", "R / kÙ", "R_k", "R (Meg)", "R (kR)", "R k?"),
        *("R x1000 (Ohm)", "R (Ohm cm)", "R (TOhm)", "G (?S)", "Resistance in thousands"),
        "Resistance\nn,Device 1 (k?)",
    ],
)
def test_an_unknown_unit_is_not_the_base_unit(heading):
    heading = heading if "\n" in heading else f"n,{heading}"
    with pytest.raises(InputError, match=r"not clear. Add --unit"):
        read(columns(heading, range(41), 1e3 / LOOP))


@pytest.mark.parametrize("remark", ["(device 1)", "(after pulse)", "(R)", "of a 10 x 10 array"])
def test_an_assumed_unit_is_said(remark):
    assert "in ohm (assumed" in read(columns(f"n,Resistance {remark}", range(41), 1e6 / LOOP))[1]


@pytest.mark.parametrize("save", [as_text, as_xlsx, as_xls])
def test_a_merged_heading_names_each_of_its_ramps(save):
    sizes = {"1": 1, "2": 1.3, "3": 1.6}
    ramps = [size * g for size in sizes.values() for g in (UP, DOWN)]
    upper = [cell for name in sizes for cell in (f"Device {name}", "")]
    lower = ["Set G (uS)", "Reset G (uS)"] * 3
    down_columns = [["Pulse", *upper], ["", *lower], *np.c_[range(21), *ramps].tolist()]
    along_rows = [[a, b, *g.tolist()] for a, b, g in zip(upper, lower, ramps, strict=True)]
    for rows in (down_columns, along_rows):
        found = read(save(rows))[0]
        assert [ramp.device for ramp in found] == list("112233")
        assert [ramp.g.max() for ramp in found] == pytest.approx([1e-6 * g.max() for g in ramps])


def test_a_gap_keeps_its_pulse_or_is_refused():
    lines = ["G (uS)", *map(str, LOOP)]
    ramps, notes = read("\n".join([*lines[:5], "NaN", *lines[6:]]))
    assert ramps[0].pulses[3:5].tolist() == [3, 5] and "keep their place: line 6" in notes
    for gap in ("", '""'):
        with pytest.raises(InputError, match="line 6 is empty"):
            read("\n".join([*lines[:5], gap, *lines[6:]]))
    assert "no pulse: line 23" in read("\n".join([*lines[:22], "", *lines[22:]]))[1]
    assert read("\n\n".join(lines))[0][0].g == pytest.approx(1e-6 * UP)
    assert "footer: line 43" in read("\n".join([*lines, "overload"]))[1]


def test_a_hidden_sheet_is_left_out_and_named():
    def add(sheet):
        sheet.parent.copy_worksheet(sheet).sheet_state = "hidden"

    ramps, notes = read(as_xlsx([["G (uS)"], *zip(LOOP)], add))
    assert len(ramps) == 2 and "hidden sheets 'Sheet Copy'" in notes


def test_a_matlab_object_beside_the_readings_is_passed_over():
    def element(kind, body):
        return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)

    def string(name):
        handle = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 1, 1))
        handle += element(1, b"") + element(6, struct.pack("<I", 1))
        names = b"".join(element(1, word) for word in (name, b"MCOS", b"string"))
        return element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, handle))

    savemat(file := io.BytesIO(), {"G_uS": LOOP})
    content = file.getvalue()[:128] + string(b"who") + file.getvalue()[128:] + string(b"when")
    assert read(content, "mine.mat")[0][0].g == pytest.approx(1e-6 * UP)
