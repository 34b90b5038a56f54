import re
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same_state

from memtorch_eqprop import Memristor
from memtorch_eqprop.cli.main import main


@pytest.fixture
def fitted(tmp_path, capsys):
    def run(*arguments):
        main(["fit-device", *map(str, arguments), f"--output={tmp_path / 'mine.yaml'}"])
        printed = capsys.readouterr().out
        errors = re.search(r"fit error +([\d.]+)% up, ([\d.]+)% down", printed).groups()
        return Memristor.load(tmp_path / "mine.yaml"), max(map(float, errors)), printed

    return run


def test_a_fitted_table_trains_a_recipe(fitted, cli, toy):
    g = 20 - 15 * np.cos(np.linspace(0, 4 * np.pi, 241))
    Path("mine.csv").write_text("G (uS)\n" + "\n".join(map(str, g)))
    memristor, error, printed = fitted("mine.csv", "--pulse-energy=1e-9")
    assert (memristor.g_min, memristor.g_max, memristor.levels) == (5e-6, 35e-6, 61)
    assert memristor.curve_up and error < 0.2
    assert "conductance in uS; 2 ramps up and 2 down" in printed
    assert Path("mine.png").stat().st_size > 10_000

    metrics = cli("fit", *toy, "--model.memristor=mine.yaml").metrics
    assert metrics["test/accuracy"] > 0.9
    assert metrics["energy"] == pytest.approx(1e-9 * metrics["pulses"])


def test_measured_ramps(fitted, real_data):
    folder = real_data("pulse_curves") / "pulse_curves" / "ramps"
    memristor, error, _ = fitted(folder / "set.csv", folder / "reset.csv", "--read-voltage=0.1")
    assert error < 2 and memristor.cycle_noise > 0


def test_a_noisy_normalised_reram(fitted, refused, real_data):
    path = real_data("pulse_curves") / "pulse_curves" / "reram" / "gong_et_al.csv"
    assert "--range" in refused("fit-device", path, "--output=mine.yaml")
    memristor, error, _ = fitted(path, "--range", 1e-5, 1e-4)
    assert (memristor.g_min, memristor.g_max) == (1e-5, 1e-4) and error < 10


def test_a_refusal_leaves_the_old_device_file(refused):
    Path("mine.yaml").write_text("preset: tbfe")
    Path("up.csv").write_text("G (uS)\n1\n2\n3\n4\n5\n")
    assert "no ramp down" in refused("fit-device", "up.csv", "--output=mine.yaml")
    assert "must name a .yaml" in refused("fit-device", "up.csv", "--output=up.csv")
    assert Path("mine.yaml").read_text() == "preset: tbfe"


@pytest.mark.parametrize("how", ["--model.memristor.spread=0.3", "--config=spread.yaml"])
def test_spread_replaces_that_of_a_fitted_device(cli, how):
    Path("mine.yaml").write_text("{preset: tbfe, range_spread: 0.05, step_spread: 0.02}")
    Path("fitted.yaml").write_text("model: {memristor: mine.yaml}")
    Path("spread.yaml").write_text("model: {memristor: {spread: 0.3}}")
    short = "fit", "--config=patterns", "--trainer.max_epochs=1", "--data.passes=2"
    short += ("--data.corruptions=1",)
    plain = cli(*short, "--model.memristor.spread=0.3")
    assert_same_state(cli(*short, "--config=fitted.yaml", how).state, plain.state)
