"""One case of an assessment is tuned, written as a config, and then trained with several seeds."""

import io
import math
import shlex
import warnings
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.sweeps.deaths import Death, death_in
from memtorch_eqprop.sweeps.grid import Runner, Sweep, mean_and_deviation
from memtorch_eqprop.sweeps.output import Output
from memtorch_eqprop.sweeps.trial import Result
from memtorch_eqprop.tuning.problem import Problem
from memtorch_eqprop.tuning.search import finalists, search
from memtorch_eqprop.tuning.space import Point

EFFORT = 2  # as in tune --effort; at 2, each trial of a short recipe is a whole run


class _Interrupted(Exception):
    """Ends the search of a case that has lost a trial."""


class Budget(NamedTuple):
    """The number of tuning trials and of seeds, which is the same for every case."""

    trials: int
    seeds: int

    def runs(self, problem: Problem) -> int:
        """Returns about how many runs one case takes."""
        rounds = len(problem.length.rounds(EFFORT))
        return self.trials + sum(finalists(self.trials, rounds)) + (rounds > 1) + self.seeds


@dataclass
class Case:
    """A device with an update scheme, and the results once they have been tuned and trained.

    Attributes:
        name: The name of the case, and of its config file.
        arguments: The arguments of `fit`, before tuning.
        metric: The task's score, such as accuracy, without the split.
        validation: The best trial's score, where higher is better.
        results: The result of each seed.
        error: Why it has no score.
        death: Set if that is because one of its trials kept dying. With less than the search and
            the seeds that the others had, its score would be unfair to the device.
    """

    name: str
    arguments: list[str]
    metric: str = ""
    validation: float = -math.inf
    results: list[Result] = field(default_factory=list)
    config: Path = Path()
    error: str = ""
    death: Death | None = None

    @property
    def config_name(self) -> str:
        return f"configs/{self.name}.yaml"

    def note_deaths(self, results: Sequence[Result]) -> None:
        self.death = next((result.death for result in results if result.death), None)
        if self.death:
            self.error = f"A trial died at every attempt. {self.death}"

    def mean(self, metric: str) -> float:
        return self._summed_up(metric)[0]

    @property
    def score(self) -> float:
        return self.mean(f"test/{self.metric}")

    @property
    def deviation(self) -> float:
        return self._summed_up(f"test/{self.metric}")[1]

    @property
    def command(self) -> str:
        """The command that reproduces the case's numbers, or "" if the case failed."""
        flags = (
            "--config",
            self.config,
            "--seeds",
            len(self.results),
            "--output",
            f"again-{self.name}",
        )
        return "" if self.error else shlex.join(["memtorch-eqprop", "sweep", *map(str, flags)])

    def _summed_up(self, metric: str) -> tuple[float, float]:
        values = [result.metrics.get(metric) for result in self.results]
        return mean_and_deviation(np.array(values, float))  # a missing one gives NaN


def study(cases: Sequence[Case], runner: Runner, budget: Budget, output: Output) -> None:
    """Tunes and trains the cases, and stores the results in them.

    Their searches run side by side, so that no worker waits for a round to end.
    """
    threads = ThreadPoolExecutor(len(cases) or 1)
    searches: list[tuple[Case, Problem, Future[Point]]] = []
    sweeps: list[tuple[Case, Sweep]] = []
    try:
        # Notes and warnings about the data and settings were shown when those were first checked.
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
            for case in cases:
                try:
                    problem = Problem(case.arguments, (), (), None)
                except InputError as error:
                    if death_in(error):
                        raise
                    case.error = str(error)
                    continue
                searches.append(
                    (case, problem, threads.submit(_tune, case, problem, runner, budget))
                )
            for case, problem, found in searches:
                point = found.result()
                if not case.error:
                    case.config = output.folder / case.config_name
                    config = yaml.safe_dump(problem.config(point), sort_keys=False)
                    output.write(case.config_name, config)
                    sweeps.append(
                        (case, Sweep(runner, [f"--config={case.config}"], {}, budget.seeds))
                    )
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
    for case, sweep in sweeps:
        case.results = [sweep.result(entry) for entry in sweep.entries]
        case.error = next((result.error for result in case.results if result.error), "")
        case.note_deaths(case.results)
        if not case.error and math.isnan(case.score):
            case.error = f"A run gave no test/{case.metric}."


def _tune(case: Case, problem: Problem, runner: Runner, budget: Budget) -> Point:
    errors: list[str] = []

    def judge(points: Sequence[Point], blocks: int) -> list[float | None]:
        started = [runner.submit(problem.trial(point, blocks)) for point in points]
        results = [future.result() for future in started]
        case.note_deaths(results)
        if case.death:
            raise _Interrupted
        errors.extend(result.error for result in results if result.error)
        return list(map(problem.score, results))

    lengths = problem.length.rounds(EFFORT)
    try:
        found = search(problem.space, judge, lengths, budget.trials, problem.seed)
    except _Interrupted:
        return {}
    if found.score is None:
        case.error = errors[0] if errors else "No trial gave a score."
        return {}
    case.validation, case.metric = found.score, str(problem.metric).removeprefix("val/")
    return problem.lengthened(found.point, lengths[-1] / problem.length.total)
