"""Which columns of a series are its channels, and whether its steps are in order."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from helpers import save_columns as save
from hypothesis import given, settings
from hypothesis import strategies as st
from lightning import Trainer

from memtorch_eqprop import InputError
from memtorch_eqprop.data import SeriesData, WaveData
from memtorch_eqprop.tasks import Forecaster

N = np.arange(100)
A, B = np.sin(N / 7).round(4), np.cos(N / 3).round(4)


def spelled(spelling, **step):
    return [f"{datetime(2024, 2, 3) + n * timedelta(**step):{spelling}}" for n in N.tolist()]


TIMES = {
    "index and time": {"": N, "time": N / 10},
    "filtered index": {"": N + N // 9, "Zeit [s]": N / 10},
    "any heading": {"x": (N / 3).round(2)},
    "jitter": {"x": N + np.random.default_rng(0).uniform(0, 0.04, 100)},
    "index and any heading": {"": N, "x": N / 10},
    "unix": {"x": 1_700_000_000 + 60 * N},
    "excel": {"date": 45_000 + N / 24},
    "day first": {"on": spelled("%d/%m/%Y", days=1)},
    "month first": {"on": spelled("%m/%d/%y %I:%M %p", hours=5)},
    "words": {"on": spelled("%d-%b-%Y", days=7)},
    "compact": {"on": spelled("%Y%m%d", days=1)},
    "past midnight": {"at": spelled("%H:%M", hours=1)},
    "date and time": {"on": spelled("%d.%m.%Y", hours=6), "at": spelled("%H:%M:%S", hours=6)},
    "year and month": {"Year": 1990 + N // 12, "Month": N % 12 + 1},
    "months": {"on": [f"{1990 + n // 12}-{n % 12 + 1:02}" for n in N]},
}


def values(tmp_path, columns, state=None, header=True, **options):
    data = SeriesData(save(tmp_path / "a.csv", columns, header), **options)
    data.load_state_dict(state or {})
    return data.block.values.T.tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
def test_times_are_named_and_left_out_and_must_be_even(tmp_path, capsys, times):
    columns = times | {"a": A, "b": B}
    assert values(tmp_path, columns) == [A.tolist(), B.tolist()]
    assert f"{list(times)[-1]} (" in capsys.readouterr().out
    faults = {
        r"line 52: .* uneven": np.delete(N, [50, 51]),
        r"line 52: .* no later": np.insert(N, 50, 49),
        r"line 53: .* no later": np.r_[:50, 51, 50, 52:100],
        r"line 3: .* earliest first": N[::-1],
    }
    for message, rows in faults.items():
        with pytest.raises(InputError, match=message):
            values(tmp_path, {name: np.array(own)[rows] for name, own in columns.items()})


def test_the_flags_choose_channels_and_excuse_uneven_times(tmp_path):
    columns = {"a": A, "time": N**2, "note": ["ok"] * 100}
    assert values(tmp_path, columns, ignore=["time"]) == [A.tolist()]
    assert values(tmp_path, columns, channels=["time", "a"]) == [(N**2).tolist(), A.tolist()]


@pytest.mark.parametrize("slope", [0.2, 1, 300, -5])
def test_a_channel_that_only_rises_or_falls_is_no_time(tmp_path, slope):
    assert values(tmp_path, {"a": slope * N + A, "b": B}) == [(slope * N + A).tolist(), B.tolist()]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"a": [*A[:40], "", *A[41:]], "b": B}, "line 42: '' in column 'a'"),
        ({"a": [*A[:40], "", *A[41:]]}, "line 42 has no value"),
        ({"time": [*N[:40], "", *N[41:]], "b": B}, "line 42: '' in column 'time' is missing"),
        ({"time": ["", *N[1:]], "b": B}, "line 2: '' in column 'time' is missing"),
    ],
)
def test_gaps_are_not_closed_up(tmp_path, columns, message):
    with pytest.raises(InputError, match=message):
        values(tmp_path, columns)


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    path = save(tmp_path_factory.mktemp("series") / "a.csv", {"t": N, "400": A, "#b \xb5": B})
    data = SeriesData(path)
    data.setup("fit")
    return data.state_dict()


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(st.permutations(range(5)), st.sets(st.sampled_from([0, 3, 4])), st.booleans())
def test_channels_are_found_by_name(tmp_path_factory, state, order, absent, alike):
    names = ["t", "400.0", "#B \u03bc"] if alike else ["t", "400", "#b \xb5"]
    pairs = list(zip([*names, "more", "note"], [N, A, B, A * B, ["ok"] * 100], strict=True))
    columns = dict(pairs[place] for place in order if place not in absent)
    assert values(tmp_path_factory.getbasetemp(), columns, state) == [A.tolist(), B.tolist()]


def test_channels_without_their_names(tmp_path, state):
    both = [A.tolist(), B.tolist()]
    assert values(tmp_path, {"t": N, "x": A, "y": B}, state, header=False) == both
    assert values(tmp_path, {"x": A, "y": B}, state, header=False) == both
    assert values(tmp_path, {"y": B, "x": A}, state, channels=["x", "y"]) == both
    for columns in ({"t": N, "400": A}, {"400": A, "y": B}):
        with pytest.raises(InputError, match="lacks the channels #b"):
            values(tmp_path, columns, state)


def test_a_checkpoint_that_took_the_time_for_a_channel_gets_it_again(tmp_path):
    assert values(tmp_path, {"": N, "time": N / 8, "a": A}, {"count": 2})[0] == (N / 8).tolist()
    assert values(tmp_path, {"time": N // 2, "a": A}, {"count": 2})[0] == (N // 2).tolist()


def test_a_steep_and_noisy_quantity_is_no_time(tmp_path):
    pressure = 100 * N + np.random.default_rng(0).normal(size=100)
    assert values(tmp_path, {"pressure": pressure, "b": B})[0] == pressure.tolist()
    assert values(tmp_path, {"t": (N / 3).round(1), "b": B}, header=False) == [B.tolist()]


@pytest.mark.filterwarnings("ignore")
def test_a_trained_task_has_a_new_data_module_read_as_its_own_did(tmp_path):
    first = SeriesData(save(tmp_path / "a.csv", {"a": A, "b": B}))
    swapped = save(tmp_path / "b.csv", {"b": B, "a": A})
    task, trainer = Forecaster(2, units=10), Trainer(max_epochs=1, barebones=True)
    trainer.fit(task, first)
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    loaded = Forecaster.load_from_checkpoint(tmp_path / "a.ckpt", weights_only=True)
    for model in (task, loaded):
        assert trainer.predict(model, SeriesData(swapped))[0].equal(task(first.block.values))


def test_a_periodic_signal_is_matched_by_name_too(tmp_path):
    first = WaveData(path=save(tmp_path / "a.csv", {"a": A, "b": B}))
    wanted, other = first.block.values, WaveData(path=save(tmp_path / "b.csv", {"b": B, "a": A}))
    other.load_state_dict(first.state_dict())
    assert other.block.values.equal(wanted)
