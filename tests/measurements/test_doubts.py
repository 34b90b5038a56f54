"""A doubtful fit says why, in the summary, the device file and the figure."""

import re
from pathlib import Path

import numpy as np
import pytest
from measurements.lab_files import LOOP, STANDARD, UP, columns, fitted, ramp, rows

from memtorch_eqprop import Memristor
from memtorch_eqprop.cli.main import main
from memtorch_eqprop.measurements.characterise import warnings_in
from memtorch_eqprop.measurements.comparison import compare
from memtorch_eqprop.measurements.ramps import Ramp

LENGTHS = np.linspace(10, 30, 58).round().astype(int)
DOUBTFUL = {
    "apart": (
        columns("LTP (uS),LTD (uS)", ramp(60, 75, 2), ramp(52, 40, 2)),
        "",
        r"misses.*not overlap: up runs from 60 to 75 uS, and down from 52 to 40",
    ),
    "open": (columns("LTP (uS),LTD (uS)", ramp(20, 80, 2), ramp(80, 32, 3)), "", "80 to 32 uS"),
    "slowing": (
        rows(
            "G (uS)",
            *(
                [f"cycle {c}", *ramp(10, 50, 2, n), *ramp(50, 10, 3, n)[1:]]
                for c, n in enumerate(LENGTHS, 1)
            ),
        ),
        "",
        "58 cycles.* from 10 to 30 pulses",
    ),
    "fading": (
        columns("G (uS)", np.concatenate([10 + (LOOP - 10) * (1 - c / 30) for c in range(9)])),
        "",
        "the top goes from 50",
    ),
    "bursts": (columns("Pulses sent,G (uS)", 50, LOOP), "", "follows 50 pulses"),
    "amplitudes": (
        columns(
            "Amplitude (V),G (uS)", np.r_[0, np.linspace(1, 2, 20), -np.linspace(1, 2, 20)], LOOP
        ),
        "",
        "from 1 to 2 V",
    ),
    "widths": (columns("Width (us),G (uS)", 1 + np.arange(41) % 20, LOOP), "", "their width"),
    "mirrored": (columns("G (uS)", UP), "--mirror", "down were not measured"),
    "too abrupt": (
        columns("LTP (uS),LTD (uS)", ramp(10, 50, 2, 400), np.r_[50, np.linspace(30, 10, 400)]),
        "",
        "first pulse down covers 50%",
    ),
}


@pytest.mark.parametrize(("content", "flags", "words"), DOUBTFUL.values(), ids=DOUBTFUL)
def test_a_doubtful_fit_says_why(content, flags, words):
    assert re.search(words, " ".join(fitted(content, flags).warnings))


def test_a_warning_is_in_the_summary_the_file_and_the_figure(capsys, monkeypatch):
    drawn = []
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda f, *_, **__: drawn.append(f))
    Path("mine.csv").write_text(DOUBTFUL["bursts"][0])
    main(["fit-device", "mine.csv", "--output=mine.yaml"])
    places = capsys.readouterr().out, warnings_in(Path("mine.yaml"))[0], drawn[0].get_suptitle()
    assert all("follows 50 pulses" in text for text in places)
    assert Memristor.load("mine.yaml").levels == 1001


def test_the_figure_draws_ramps_from_the_whole_file():
    ramps = [
        Ramp("1", np.arange(n + 1), 1e-6 * ramp(a, b, 2, n))
        for n in LENGTHS
        for a, b in ((10, 50), (50, 10))
    ]
    axes = compare(ramps, Memristor(**STANDARD))[1].axes[0]
    assert {10, 30} <= {line.get_xdata()[-1] for line in axes.lines}
