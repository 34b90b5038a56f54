"""Forecasting, from the command line."""

from pathlib import Path

import numpy as np
import pytest
from helpers import save_columns

from memtorch_eqprop import InputError
from memtorch_eqprop.data import SeriesData
from memtorch_eqprop.data.series import mackey_glass

OWN = "--config=force-forecast", "--data.path=mine.csv", "--model.units=60"
CALM = "--model.rule=readout", "--model.gain=0.9", "--model.input_scale=0.3"


def test_the_series_obeys_its_equation():
    x = mackey_glass(500)
    slope, late = (x[18:-1] - x[16:-3]) / 2, x[:-19]
    assert slope == pytest.approx(0.2 * late / (1 + late**10) - 0.1 * x[17:-2], abs=2e-3)
    assert x.std() > 0.2


def test_mackey_glass_reaches_its_target(cli):
    run = cli("fit", "--config=force-forecast", draw=True)
    x = mackey_glass(10_000)
    persistence = np.sqrt(np.mean((x[8000:] - x[8000 - 84 : -84]) ** 2)) / x[:6000].std()
    assert run.metrics["test/persistence"] == pytest.approx(persistence, rel=1e-3)
    assert run.metrics["test/nrmse"] < 0.05 and run.printed.err == ""
    assert (run.folder / "forecast.png").exists()


def test_forecasts_are_in_the_series_units_and_know_nothing_of_their_future(cli, refused):
    t = np.arange(600)
    series = np.stack([1e9 + 5 * np.sin(t / 9), 1e-6 * np.sin(t / 1.3)], 1)

    def forecast(values):
        np.savetxt("mine.csv", values, delimiter=",", header="volts,amperes")
        fit = cli("fit", *OWN, *CALM, "--data.horizon=3")
        table = cli("predict", "--ckpt_path", fit.checkpoint).folder / "forecast.csv"
        return np.loadtxt(table, delimiter=",", skiprows=1)

    first, changed = forecast(series), forecast(series * np.where(t[:, None] < 400, 1, [1, 2]))
    assert first[:, 0].tolist() == list(range(3, 603))
    assert (np.abs(first[400:-3, 1:] - series[403:]).mean(0) < 0.1 * series.std(0)).all()
    assert (first[:400] == changed[:400]).all() and (first[400] != changed[400]).any()
    trained = "--ckpt_path", "runs/force-forecast/version_0/last.ckpt"
    assert "with horizon 3" in refused("predict", *trained, "--data.horizon=9")


def test_a_forecast_that_loses_to_the_last_value_says_so(cli):
    np.savetxt("mine.csv", np.random.default_rng(0).normal(size=600).cumsum())
    assert "repeating the last value" in " ".join(cli("fit", *OWN).printed.out.split())


def test_dates_are_left_out_and_must_be_in_order(cli, refused):
    rows = [f"2024-01-{day:02},{day % 7}" for day in range(1, 32)]

    def read(lines):
        Path("mine.csv").write_text("\n".join(["2024-03-31,export", "date,sales", *lines]))
        return SeriesData("mine.csv").block.values

    assert read(rows).tolist() == [[day % 7] for day in range(1, 32)]
    assert read(rows).shape == read([f"{n},{n % 7}" for n in range(31)]).shape
    assert "steps for training" in refused("fit", *OWN)
    for lines, message in (
        (rows[::-1], "earliest first"),
        (rows[:9] + rows[8:], "line 12"),
        (rows[:9] + rows[12:], "uneven"),
    ):
        with pytest.raises(InputError, match=message):
            read(lines)


STEPS = np.arange(600)
WAVE = np.sin(STEPS / 5)


@pytest.mark.parametrize(
    ("series", "horizon"),
    [
        ([0.02 * STEPS + WAVE], 5),
        ([1e-9 * (4e4 - 0.002 * STEPS + WAVE)], 1),
        ([30 * STEPS + WAVE], 31),
        ([4e-5 * STEPS**2 + WAVE], 3),
        ([1e6 * (0.01 * STEPS + WAVE), np.cos(STEPS / 11) - 0.05 * STEPS, WAVE], 7),
    ],
)
def test_a_wave_with_a_trend_is_forecast_better_than_by_its_last_value(cli, series, horizon):
    save_columns("mine.csv", dict(zip("abc", series, strict=False)))
    run = cli("fit", *OWN, "--model.units=150", f"--data.horizon={horizon}")
    assert run.metrics["test/nrmse"] < 0.3 * run.metrics["test/persistence"]


def test_a_later_file_gives_the_same_forecast_in_any_order_and_at_any_level(cli, refused):
    a, b = 0.02 * STEPS + WAVE, np.cos(STEPS / 11)
    save_columns("mine.csv", {"time": STEPS, "a": a, "b": b})
    stored = "--ckpt_path", cli("fit", *OWN, *CALM).checkpoint

    def forecast(columns):
        run = cli("predict", *stored, "--data.path", save_columns("new.csv", columns))
        return np.loadtxt(run.folder / "forecast.csv", delimiter=",", skiprows=1)

    first = forecast({"a": a, "b": b})
    assert np.abs(first[100:-1, 1] - a[101:]).mean() < 0.05
    shifted = forecast({"B": b, "more": WAVE, "a": a + 500})
    assert shifted - [0, 500, 0] == pytest.approx(first, abs=1e-4)
    save_columns("new.csv", {"a": a, "c": b})
    assert "lacks the channels b" in refused("test", *stored, "--data.path=new.csv")
