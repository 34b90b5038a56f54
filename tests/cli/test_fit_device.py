import re
import warnings
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from helpers import assert_same_state

from memtorch_eqprop import Memristor
from memtorch_eqprop.cli.main import main
from memtorch_eqprop.measurements import characterise, fit_device
from memtorch_eqprop.measurements.reader import Hints, read_ramps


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


@pytest.mark.parametrize(
    ("heading", "flags", "idle"),
    [
        ("G (uS)", [], ""),
        ("G (uS)", ["--read-voltage=0.1"], "--read-voltage"),
        ("I (uA)", ["--read-voltage=0.1"], ""),
        ("I (uA)", ["--read-voltage=0.1", "--unit=uS"], "--read-voltage"),
        ("G (uS);I (uA)", ["--read-voltage=0.1"], "--read-voltage"),
        ("G (uS);I (uA)", ["--read-voltage=0.1", "--columns=2"], ""),
        ("G (uS);I (uA)", ["--columns", "1", "2"], "mine.csv: 'I (uA)' in --columns"),
        ("G (uS)", ["--decimal=comma"], "--decimal"),
        ("G (uS)", ["--devices=files"], "--devices files"),
        ("G (uS)", ["--devices=columns"], "--devices columns"),
        ("G (uS);G (uS)", ["--devices=columns"], ""),
        ("G (uS)", ["--reset-voltage=2"], "The sign of --reset-voltage"),
        ("G (uS)", ["--set-voltage=1", "--reset-voltage=-2"], ""),
    ],
)
@pytest.mark.filterwarnings("always")
def test_a_flag_that_cannot_act_gets_a_warning(tmp_path, monkeypatch, capsys, heading, flags, idle):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(characterise, "compare", lambda *_: ({1: 0, -1: 0}, Mock()))
    monkeypatch.setattr(fit_device, "add_warnings", Mock())
    rows = [";".join([f"{20.5 - abs(n)}"] * len(heading.split(";"))) for n in range(-10, 11)]
    Path("mine.csv").write_text("\n".join([heading, *rows]))
    main(["fit-device", "mine.csv", "--output=mine.yaml", *flags])
    warned = re.findall(r"warning: (.*) has no effect", capsys.readouterr().err)
    assert warned == [idle] * bool(idle) and Path("mine.yaml").exists()


def test_a_flag_need_act_on_only_one_file(tmp_path):
    (tmp_path / "up.csv").write_text("I (nA)\n1.000\n2.000\n3.000\n4.000\n5.000")
    (tmp_path / "down.csv").write_text("G (uS)\n10\n8\n6\n4\n2")
    hints = Hints(read_voltage=0.5, decimal="comma")
    with warnings.catch_warnings(action="error"):
        (up, down), _ = read_ramps([tmp_path / "up.csv", tmp_path / "down.csv"], hints)
    assert up.g == pytest.approx(down.g[::-1])
