"""One known device, and helpers that write it as labs do and then fit it."""

import io
import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from memtorch_eqprop.cli import fit_device
from memtorch_eqprop.cli.main import _Parser
from memtorch_eqprop.measurements.fit_device import Fitting


def ramp(start, stop, bend, pulses=20):
    """In microsiemens, by the formula in the manual."""
    return start + (stop - start) * np.expm1(-bend * np.linspace(0, 1, pulses + 1)) / np.expm1(
        -bend
    )


UP, DOWN = ramp(10, 50, 2), ramp(50, 10, 3)
LOOP, VOLTS = np.r_[UP, DOWN[1:]], np.repeat([1.5, -1.8], [21, 20])
STANDARD = {
    "g_min": 10e-6,
    "g_max": 50e-6,
    "levels": 21,
    "nonlinearity_up": 2,
    "nonlinearity_down": 3,
}


def rows(heading, *lines):
    return "\n".join([heading, *(",".join(map(str, line)) for line in lines)]).lstrip()


def columns(heading, *values):
    longest = max(np.size(v) for v in values)
    return rows(
        heading, *zip(*([v] * longest if np.ndim(v) == 0 else v for v in values), strict=True)
    )


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append(list(line))
    book.save(file := io.BytesIO())
    return "mine.xlsx", file.getvalue()


def fitted(content, flags="", folder=Path()):
    name, data = content if isinstance(content, tuple) else ("mine.csv", content.encode())
    (folder / name).write_bytes(data)
    fit_device.add_arguments(parser := _Parser())
    given = parser.parse_args([str(folder / name), "--output=x", *shlex.split(flags)])
    return Fitting(**fit_device.options_in(given)).fit(given.files)[0]


def assert_is(found, wanted, rel=0.01):
    assert {name: getattr(found.memristor, name) for name in wanted} == pytest.approx(
        wanted, rel=rel
    )
    assert found.memristor.cycle_noise < 0.02


TWO_SHEETS = workbook(
    Result=[["G (uS)"], *zip(LOOP)], Working=zip(1e6 / UP[:9], UP[:9] / 4e6, strict=True)
)
