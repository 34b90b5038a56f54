"""The search and its rounds, on functions whose best point is known."""

import math

import optuna
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from memtorch_eqprop.tuning.rounds import Length
from memtorch_eqprop.tuning.search import search
from memtorch_eqprop.tuning.space import Space, as_changes, as_flags, parse_range

RANGES = dict(map(parse_range, ["x=0.001:10", "kind=a,b"]))


def bowl(points, blocks):
    """Best at x = 0.03 of kind b. The recipe has x = 1, and runs beyond x = 3 diverge."""
    given = [{"x": 1, "kind": "a"} | point for point in points]
    return [
        None if p["x"] > 3 else (p["kind"] == "b") - math.log10(p["x"] / 0.03) ** 2 for p in given
    ]


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_bottom_of_a_bowl_and_scores_the_recipe_too(seed):
    calls = []

    def judge(points, blocks):
        calls.extend([blocks] * len(points))
        return bowl(points, blocks)

    found = search(Space(RANGES, [{}]), judge, [1, 3, 9], 40, seed)
    assert found.point["kind"] == "b" and 0.015 < found.point["x"] < 0.06
    assert found.own_score == bowl([{}], 9)[0]
    assert [calls.count(blocks) for blocks in (1, 3, 9)] == [40, 12, 5]


def test_the_recipe_stays_unless_it_is_beaten():
    assert (
        search(Space(RANGES, [{}]), lambda points, _: [1.0] * len(points), [1, 3], 8, 0).point == {}
    )


@given(st.integers(0, 99), st.integers(2, 12), st.sampled_from([None, 64, 128]), st.booleans())
def test_the_finalists_differ_from_each_other_and_from_the_recipe(seed, trials, own, ranged):
    """Values that round to the same flag are the same setting."""
    ranges = dict([parse_range("n=63.99:64.01" if ranged else "n=64,128,256")])
    rounds = {}

    def judge(points, blocks):
        rounds[blocks] = [round(float(point.get("n", own or 0))) for point in points]
        return [n % 7 for n in rounds[blocks]]

    search(Space(ranges, [{}], own={"n": own}), judge, [1, 3, 9], trials, seed)
    assert all(len(set(values)) == len(values) for blocks, values in rounds.items() if blocks > 1)


def test_the_runner_up_among_options_gets_a_longer_run():
    short, long = {"a": 0.5, "b": 0.61, "c": 0.6}, {"a": 0.8, "b": 0.85, "c": 0.95}

    def judge(points, blocks):
        return [(short if blocks == 1 else long).get(point.get("x"), 0.1) for point in points]

    space = Space(dict([parse_range("x=a,b,c")]), [{}])
    assert search(space, judge, [1, 3, 9], 20, 0).point == {"x": "c"}


def test_a_trial_that_died_is_not_told_to_the_sampler_as_a_bad_one(monkeypatch):
    study = optuna.create_study(direction="maximize", sampler=optuna.samplers.RandomSampler(0))
    monkeypatch.setattr(optuna, "create_study", lambda **_: study)
    found = search(Space(RANGES, [{}]), lambda *_: [math.nan, None, 0.5, 0.7], [1], 4, 0)
    assert [trial.value for trial in study.trials] == [None, -0.5, 0.5, 0.7]
    assert (found.score, found.own_score) == (0.7, None)


@pytest.mark.parametrize(("gain", "taken"), [(0.002, False), (0.02, True)])
def test_a_shortcut_is_taken_only_for_a_clear_gain(gain, taken):
    def judge(points, blocks):
        return [0.8 + 0.1 * bool(point) + gain * ("shift" in point) for point in points]

    found = search(Space(RANGES, [{}], {"shift": 0}), judge, [1, 3], 8, 0)
    assert ("shift" in found.point) == taken and found.score == pytest.approx(0.9 + gain * taken)


@given(st.integers(1, 300), st.integers(1, 300), st.floats(0.5, 1), st.sampled_from([0.1, 1, 9]))
def test_a_shortened_run_has_its_length_and_ends_at_the_same_rate(epochs, blocks, decay, effort):
    length = Length(epochs, blocks, decay)
    for wanted in length.rounds(effort):
        flags = length.shortened(wanted)
        own, each = int(flags["trainer.max_epochs"]), int(flags["trainer.limit_train_batches"])
        assert wanted <= own * each < wanted + own and own <= epochs and each <= blocks
        last = float(flags.get("model.decay", decay)) ** (own - 1)
        assert own == 1 or last == pytest.approx(decay ** (epochs - 1), rel=1e-3)


def test_an_entry_of_a_list_leaves_the_others_and_small_numbers_stay_numbers():
    flags = as_flags(as_changes({"rate[1]": 1.23456e-7, "clip": True}, {"rate": [0.5, 0.1, 0.2]}))
    assert [yaml.safe_load(flag.split("=")[1]) for flag in flags] == [[0.5, 1.23e-7, 0.2], True]
