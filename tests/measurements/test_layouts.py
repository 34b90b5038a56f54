"""A known device comes back from each way in which a lab may lay out its file."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from measurements.lab_files import (
    DOWN,
    LOOP,
    STANDARD,
    TWO_SHEETS,
    UP,
    VOLTS,
    assert_is,
    columns,
    fitted,
    ramp,
    rows,
)
from scipy.io import savemat

from memtorch_eqprop._errors import InputError


def arrays(name, content):
    {"mine.mat": savemat, "mine.npy": np.save}[name](file := io.BytesIO(), content)
    return name, file.getvalue()


def log():
    """An instrument's: a row for each pulse, one at rest, and one for the read at 0.2 V."""
    for n, (volts, g) in enumerate(zip(VOLTS, LOOP, strict=True)):
        yield from [(n, volts, 1e-3 * volts, 1e3), (n + 0.1, 0, 0, 0)] * (n > 0)
        yield n + 0.5, 0.2, 0.2e-6 * g, 1e6 / g


SAME_DEVICE = {
    "unnamed biases": (columns("", VOLTS, 0.25, LOOP / 4e6), "--read-voltage=0.25"),
    "an unnamed clock": (columns("", 0.3 + 1.7 * np.arange(41), LOOP), "--unit=uS"),
    "unnamed differences": (columns("", LOOP, np.r_[0, np.diff(LOOP)]), "--unit=uS"),
    "named differences": (
        columns("G (uS),delta G (uS),change (%)", LOOP, np.gradient(LOOP), LOOP / 9),
        "",
    ),
    "cut off at both ends": (columns("G (uS)", np.r_[LOOP[8:], LOOP[1:], LOOP[1:8]]), ""),
    "error bars": (
        columns(
            "G mean (uS),G SD (uS),G min (uS),G max (uS)", LOOP, LOOP / 9, 0.8 * LOOP, 1.2 * LOOP
        ),
        "",
    ),
    "letters for the phases": (
        rows("Phase,n,G (uS)", *(("PD"[n > 20], n + 1, g) for n, g in enumerate(LOOP))),
        "",
    ),
    "two read voltages": (
        columns("Vread (mv),I (nA)", 50 * np.abs(VOLTS), 50 * np.abs(VOLTS) * LOOP),
        "",
    ),
    "a numbered log": (
        rows("Index,Voltage (V),Current (A)", *((n, *r[1:3]) for n, r in enumerate(log()))),
        "",
    ),
    "a running sample number": (columns("Sample,G (uS)", range(41), LOOP), ""),
    "a conductance at some volts": (
        columns("Elapsed (ms),LTP (uS),LTD at 0.1 V (uS)", 300 + 90 * np.arange(21), UP, DOWN),
        "",
    ),
    "a smoothed copy": (columns("G (uS),Moving average G (uS)", LOOP, 0.9 * LOOP + 3), ""),
    "signed and absolute": (
        columns("", -0.5, range(41), -LOOP / 2e6, LOOP / 2e6),
        "--read-voltage=-0.5",
    ),
    "another quantity": (columns("G (uS),Humidity", LOOP, 400 + np.sin(np.arange(41))), ""),
    "a remark in the first row": (
        columns("G (uS),n,Remarks", LOOP, range(41), ["fresh"] + [""] * 40),
        "",
    ),
    "many labels": (columns("lot,who,tool,mask,gas,G (uS)", *"abcde", LOOP), ""),
    "a read voltage": (columns("Vread (mV),I (uA)", 200, LOOP / 5), ""),
    "a log of currents": (rows("t (s),Voltage (V),Current (A)", *(r[:3] for r in log())), ""),
    "a log of resistances": (rows("t (s),Voltage (V),Current (A),R (Ohm)", *log()), ""),
    "a first row of zeros": (columns("", np.r_[0, LOOP]), "--unit=uS"),
    "down listed rising": (columns("LTP G (uS),LTD G (uS)", UP, DOWN[::-1]), ""),
    "a range of columns": (
        columns("a,b,c,d", 900 - UP**1.5, UP, DOWN, UP**2),
        "--unit=uS --columns 2-3",
    ),
    "a range of letters": (columns("a,,b,c", UP**2, "", UP, DOWN), "--unit=uS --columns C:D"),
    "a sheet": (TWO_SHEETS, "--sheets result"),
    "npy": (arrays("mine.npy", np.stack([UP, DOWN])), "--unit=uS"),
    "npy of devices and cycles": (
        arrays("mine.npy", np.tile(LOOP[:, None, None], (1, 2, 3))),
        "--unit=uS",
    ),
    "mat": (arrays("mine.mat", {"run": {"G_uS": LOOP, "Vpulse": VOLTS, "who": "me"}}), ""),
}


@pytest.mark.parametrize(("content", "flags"), SAME_DEVICE.values(), ids=SAME_DEVICE)
def test_the_device_comes_back_without_a_warning(content, flags):
    assert_is(found := fitted(content, flags), STANDARD)
    assert found.warnings == []


@settings(max_examples=25)
@given(
    pulses=st.integers(12, 60),
    bends=st.tuples(st.floats(0.5, 4), st.floats(-3, 4).filter(lambda v: abs(v) > 0.5)),
    ratio=st.floats(1.5, 50),
    unit=st.sampled_from(
        [("uS", lambda g: g), ("mS", lambda g: g / 1e3), ("kOhm", lambda g: 1e3 / g)]
    ),
    layout=st.sampled_from(["trace", "long", "columns", "rows"]),
    marks=st.sampled_from([",.", ";,", "\t.", "|."]),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_known_device_comes_back_from_any_layout(
    tmp_path_factory, pulses, bends, ratio, unit, layout, marks, encoding
):
    up, down = (
        unit[1](ramp(*ends, bend, pulses))
        for ends, bend in zip(((3.3, 3.3 * ratio), (3.3 * ratio, 3.3)), bends, strict=True)
    )
    loop, name = np.r_[up, down[1:]], f"({unit[0]})"
    text = {
        "trace": columns(f"time (s),{name}", np.arange(len(loop)) / 7, loop),
        "long": rows(
            f"site,phase,n,{name}",
            *(
                ("A", way, n, g)
                for way, r in (("set", up), ("reset", down))
                for n, g in enumerate(r)
            ),
        ),
        "columns": columns(f"LTP {name},LTD {name}", up, down),
        "rows": rows(name, ["up", *up], ["down", *down]),
    }[layout].translate(str.maketrans(",.", marks))
    found = fitted(
        ("mine.txt", f"Run of Monday\n\n{text}".encode(encoding)),
        "",
        tmp_path_factory.getbasetemp(),
    )
    wanted = {"g_min": 3.3e-6, "g_max": 3.3e-6 * ratio, "levels": pulses + 1}
    assert_is(found, wanted | {"nonlinearity_up": bends[0], "nonlinearity_down": bends[1]})


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=60)
@given(st.sampled_from(sorted(SAME_DEVICE)), st.randoms(use_true_random=False))
def test_a_damaged_file_is_fitted_or_gets_a_clear_error(tmp_path_factory, case, random):
    content, flags = SAME_DEVICE[case]
    name, data = content if isinstance(content, tuple) else ("mine.csv", content.encode())
    for _ in range(random.randint(1, 4)):
        at, junk = (
            random.randrange(len(data) + 1),
            random.choice([b"", b"\n", b",", b"-", b"e99", b"\xff"]),
        )
        data = data[:at] + junk + data[at + random.choice([0, 1, 40, len(data)]) :]
    try:
        device = fitted((name, data), flags, tmp_path_factory.getbasetemp()).memristor
    except InputError as error:
        assert len(str(error).splitlines()) == 1
    else:
        assert 0 <= device.g_min < device.g_max < 1
