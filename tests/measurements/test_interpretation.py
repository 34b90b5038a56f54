"""What the fit makes of voltages, glitches, uneven ramps and several devices in a file."""

import re

import numpy as np
import pytest
from measurements.lab_files import (
    DOWN,
    LOOP,
    STANDARD,
    UP,
    assert_is,
    columns,
    fitted,
    ramp,
    rows,
)

from memtorch_eqprop._errors import InputError


def test_the_sign_of_the_pulses_says_where_a_ramp_turns_and_gives_their_voltage():
    slow = np.r_[UP, 50.01, 50.02, 50.03, DOWN[1:]]  # the first pulses down do not act yet
    found = fitted(columns("V (V),G (uS)", np.repeat([1.5, -1.8], [21, 23]), slow))
    assert found.rows["down"].startswith("23 pulses") and found.rows["up"].startswith("20 pulses")
    assert (found.memristor.set_voltage, found.memristor.reset_voltage) == (1.5, -1.8)


def test_one_voltage_throughout_is_not_taken_for_that_of_the_pulses():
    found = fitted(columns("Voltage (V),Conductance (uS)", 0.1, LOOP))
    assert found.memristor.set_voltage == 2 and "ASSUMING --set-voltage" in found.rows["energy"]


def test_an_overflow_is_left_out_with_a_warning_and_a_logarithm_is_refused():
    with pytest.warns(UserWarning, match=r"such as 9.9e\+37"):
        assert_is(
            fitted(columns("R (Ohm)", np.where(np.arange(41) == 9, 9.9e37, 1e6 / LOOP))), STANDARD
        )
    for heading in ("log10 R (Ohm)", "Conductance (G0)"):
        with pytest.raises(InputError, match="Convert it"):
            fitted(columns(heading, LOOP / 200))


SITES = {"B3": 0.9, "B4": 1.0, "Z9": 1.1}
WAYS = {"LTP": UP, "LTD": DOWN}
THREE_DEVICES = {
    "an empty last column": columns(
        "n,Device 1 G (uS),Device 2 G (uS),Device 3 G (uS),Remarks",
        range(41),
        *(f * LOOP for f in SITES.values()),
        "",
    ),
    "rows": rows(
        "G (uS)", *([site, way, *f * g] for site, f in SITES.items() for way, g in WAYS.items())
    ),
    "rows with numbers among their labels": rows(
        "G (uS)",
        *(
            ["(U2", n, "0)", f"t{way}=1", "x", *f * g]
            for n, f in enumerate(SITES.values())
            for way, g in zip(("prog", "erase"), WAYS.values(), strict=True)
        ),
    ),
    "columns": columns(
        ",".join(f"{s} {w} (uS)" for s in SITES for w in WAYS),
        *(f * g for f in SITES.values() for g in WAYS.values()),
    ),
    "names with a letter and a number": columns(
        "Dev A1 (uS),Dev A2 (uS),Dev A3 (uS)", *(f * LOOP for f in SITES.values())
    ),
    "a column of names": rows(
        "where,G (uS)", *((s, f * g) for s, f in SITES.items() for g in LOOP)
    ),
}


@pytest.mark.parametrize("content", THREE_DEVICES.values(), ids=THREE_DEVICES)
def test_devices_may_have_any_names(content):
    assert_is(fitted(content), STANDARD | {"range_spread": 0.1})


def test_each_end_has_its_own_spread():
    ends = np.array([(1, 99), (2, 100), (3, 101), (1.5, 99.5), (2.5, 100.5)])
    loops = (np.r_[ramp(low, high, 2), ramp(high, low, 3)[1:]] for low, high in ends)
    low, high = ends.std(0, ddof=1) / ends.mean(0)
    assert_is(fitted(columns("", *loops), "--unit=uS"), {"g_min_spread": low, "g_max_spread": high})


def test_an_abrupt_first_step_gets_a_table_and_is_not_taken_for_noise():
    down = np.r_[80, 56, np.linspace(50, 20, 39)]
    found = fitted(columns("LTP G (uS),LTD G (uS)", ramp(20, 80, 2, 40), down))
    assert_is(found, {"g_min": 20e-6, "g_max": 80e-6, "levels": 41, "nonlinearity_up": 2})
    assert found.memristor.curve_down[1] > 0.3
    assert all(float(x) <= 1 for x in re.findall(r"([\d.]+)%", found.rows["fit error"]))


def test_pulse_numbers_from_a_figure_may_step_back():
    pulses = np.r_[np.arange(21), 20.3, 20.25, np.arange(21, 41)]
    g = np.interp(np.r_[np.arange(21), 20.3, 20.65, np.arange(21, 41)], np.arange(41), LOOP)
    assert_is(fitted(columns("Pulse number,G (uS)", pulses, g)), STANDARD, 0.05)


def test_a_ramp_that_is_small_beside_the_other_is_still_found():
    found = fitted(columns("G (uS)", np.r_[ramp(13, 10, 2, 9), UP[1:]]))
    assert "down from 13 to 10 uS" in " ".join(found.warnings)
