"""A file that cannot be fitted is refused, and the remedy in the message works."""

import re

import numpy as np
import pytest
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
)

from memtorch_eqprop._errors import InputError

SWEEP, NOISE = np.sin(np.arange(200) / 16), np.random.default_rng(0).normal(size=200)
NOT_RAMPS = {
    "a sweep": columns("V (V),I (A)", SWEEP, 1e-4 * SWEEP * (1.5 + np.gradient(SWEEP))),
    "retention": columns("G (uS)", 30 + NOISE),
    "switching": columns("G (uS)", np.tile(np.repeat([10, 50], 10), 10) + 0.1 * NOISE),
    "toggling": columns("G (uS)", np.tile([10, 50], 100) + NOISE),
    "endurance": columns("Cycle number,G (uS)", range(200), 30 - np.arange(200) / 20 + NOISE),
}


@pytest.mark.parametrize("content", NOT_RAMPS.values(), ids=NOT_RAMPS)
def test_a_log_that_is_no_set_of_ramps_is_refused(content):
    with pytest.raises(InputError, match=r"mine.csv.*(one after each pulse|no ramp of)"):
        fitted(content, "--mirror")


@pytest.mark.parametrize(
    ("content", "flags", "remedy", "value"),
    [
        (TWO_SHEETS, "", r"--sheets \w+$", ""),
        (TWO_SHEETS, "--unit=uS --columns 1", r"--sheets \w+$", ""),
        (
            columns("", 2000 + 100 * np.cos(np.arange(41) / 5), LOOP),
            "--unit=uS",
            r"--columns \d$",
            "",
        ),
        (columns("Device 1 G (uS),Device 2 G (uS)", UP, DOWN), "", "--devices one", ""),
        (columns("", VOLTS, 0.25, LOOP / 4e6), "", "--read-voltage", "0.25"),
        (columns("", VOLTS, 0.25, LOOP / 4e6), "", "--range", "1e-5 5e-5"),
        (columns("I (uA)", LOOP / 10), "", "--read-voltage", "0.1"),
        (columns("Pulse amplitude (V),I (uA)", 2, LOOP / 10), "", "--read-voltage", "0.1"),
        (columns("Conductance", LOOP), "", "--unit", "uS"),
        (columns("G (S)", (LOOP - 30) / 100), "", "--range", "1e-5 5e-5"),
        (columns("G (uS)", UP), "", "--mirror", ""),
    ],
    ids=range(11),
)
def test_the_remedy_in_a_message_works(content, flags, remedy, value):
    with pytest.raises(InputError) as caught:
        fitted(content, flags)
    advice = re.search(remedy, str(caught.value))[0]
    wanted = STANDARD | {"nonlinearity_down": 2} if advice == "--mirror" else STANDARD
    assert_is(fitted(content, f"{flags} {advice} {value}"), wanted)
