"""Optuna proposes settings for short runs, and the better ones are run again for longer.

Points are proposed in batches whose size does not depend on the workers. So a seed always gives the
same points, and a search that was killed finds its finished trials again.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import optuna
from optuna.distributions import CategoricalDistribution, FloatDistribution

from memtorch_eqprop.tuning.space import Point, Space

# A judge trains with each point (one choice of settings) for the given number of blocks. It returns
# a score for each, where higher is better, or None where the trial failed. NaN stands for a trial
# that died, which says nothing about its point.
Judge = Callable[[Sequence[Point], int], list[float | None]]
CLEAR_GAIN = 0.006  # the accuracy that shifted images add to a whole run on MNIST


class Outcome(NamedTuple):
    """The best point, and the scores of the last round. The recipe itself is the empty point."""

    point: Point
    score: float | None
    own_score: float | None


def finalists(trials: int, rounds: int) -> list[int]:
    """Returns how many points each round after the first takes from the one before."""
    counts = [math.ceil(0.3 * trials), math.ceil(0.1 * trials)]
    return counts[len(counts) - (rounds - 1) :]


def search(space: Space, judge: Judge, lengths: Sequence[int], trials: int, seed: int) -> Outcome:
    ranked = _explore(space, judge, lengths[0], trials, seed)
    for blocks, count in zip(lengths[1:], finalists(trials, len(lengths)), strict=True):
        points = _distinct(space, [point for point, _ in ranked], count)
        if blocks == lengths[-1]:
            points += [{}, next(iter(points), {}) | space.shortcut] if space.shortcut else [{}]
        ranked = _ranked(points, judge(points, blocks)) if points else []
    best, score = ranked[0]
    if space.shortcut and space.shortcut.items() <= best.items():
        second, other = ranked[1]
        if score is not None and other is not None and score - other < CLEAR_GAIN:
            best, score = second, other
    return Outcome(best, score, next(score for point, score in ranked if not point))


def _distinct(space: Space, points: Sequence[Point], count: int) -> list[Point]:
    """Returns the first `count` points that differ from each other and from the recipe."""
    chosen: list[Point] = []
    seen = [space.settings({})]
    for point in points:
        if len(chosen) < count and (settings := space.settings(point)) not in seen:
            chosen.append(point)
            seen.append(settings)
    return chosen


def _explore(
    space: Space, judge: Judge, blocks: int, trials: int, seed: int
) -> list[tuple[Point, float | None]]:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    size = max(4, trials // 8)
    with warnings.catch_warnings(action="ignore"):  # that some options are experimental
        sampler = optuna.samplers.TPESampler(
            seed=seed % 2**32, n_startup_trials=size, multivariate=True, constant_liar=True
        )
    study = optuna.create_study(direction="maximize", sampler=sampler)
    for start in space.starts:
        study.enqueue_trial(_within(start, space), skip_if_exists=True)
    points: list[Point] = []
    scores: list[float | None] = []
    while len(points) < trials:
        count = min(size if points else 2 * size, trials - len(points))
        asked = [study.ask(space.ranges) for _ in range(count)]
        # The first is the recipe exactly as it stands, even if a range leaves out its value.
        batch = [trial.params if trial.number else {} for trial in asked]
        points, scores = points + batch, scores + judge(batch, blocks)
        worst = min((s for s in scores if s is not None and not math.isnan(s)), default=0)
        for trial in asked:
            score = scores[trial.number]
            if score is not None and math.isnan(score):  # the sampler learns nothing from it
                study.tell(trial, state=optuna.trial.TrialState.FAIL)
            else:
                study.tell(trial, worst - 1 if score is None else score)
    return _ranked(points, scores)


def _within(point: Point, space: Space) -> Point:
    """Returns a starting point moved into the ranges. Optuna draws any values that it lacks."""
    inside = {}
    for key, value in point.items():
        allowed = space.ranges.get(key)
        if isinstance(allowed, FloatDistribution):
            inside[key] = min(max(value, allowed.low), allowed.high)
        elif isinstance(allowed, CategoricalDistribution) and value in allowed.choices:
            inside[key] = value
    return inside


def _ranked(
    points: Sequence[Point], scores: Sequence[float | None]
) -> list[tuple[Point, float | None]]:
    """Returns the points with their scores, best first. The unchanged recipe wins a tie."""
    known = (None if score is None or math.isnan(score) else score for score in scores)
    pairs = zip(points, known, strict=True)
    return sorted(
        pairs, key=lambda pair: (math.inf if pair[1] is None else -pair[1], bool(pair[0]))
    )
