"""One case of an assessment is tuned, written as a config, and then trained with several seeds."""

import io
import math
import shlex
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.runs.trainer import prepare
from memtorch_eqprop.sweeps.deaths import Death, death_in
from memtorch_eqprop.sweeps.grid import Runner, mean_and_deviation
from memtorch_eqprop.sweeps.output import Output
from memtorch_eqprop.sweeps.trial import Result, Trial
from memtorch_eqprop.tasks.scores import ACCURACY, Score
from memtorch_eqprop.tuning.problem import Problem
from memtorch_eqprop.tuning.space import Point

EFFORT = 2  # as in tune --effort; at 2, each trial of a short recipe is a whole run


class _Interrupted(Exception):
    """Ends the search of a case that has lost a trial."""


class Budget(NamedTuple):
    """The number of tuning trials and of seeds, which is the same for every case."""

    trials: int
    seeds: int


@dataclass
class Case:
    """A device with an update scheme, and the results once they have been tuned and trained.

    Attributes:
        name: The name of the case, and of its config file.
        spec: Its run, before tuning.
        judged: The task's score, such as accuracy.
        validation: The best trial's score, where higher is better.
        results: The result of each seed.
        config: The file of the tuned config, whose content is `text`.
        error: Why it has no score.
        death: Set if that is because one of its trials kept dying. With less than the search and
            the seeds that the others had, its score would be unfair to the device.
    """

    name: str
    spec: Trial
    judged: Score = ACCURACY
    validation: float = -math.inf
    results: list[Result] = field(default_factory=list)
    config: Path = Path()
    text: str = ""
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
        return self.mean(f"test/{self.judged.name}")

    @property
    def deviation(self) -> float:
        return self._summed_up(f"test/{self.judged.name}")[1]

    @property
    def command(self) -> str:
        """The command that reproduces the case's numbers, or "" if the case failed."""
        flags = "--config", self.config, "--seeds", len(self.results), "--output"
        words = ["memtorch-eqprop", "sweep", *map(str, flags), f"again-{self.name}"]
        return "" if self.error else shlex.join(words)

    def _summed_up(self, metric: str) -> tuple[float, float]:
        values = [result.metrics.get(metric) for result in self.results]
        return mean_and_deviation(np.array(values, float))  # a missing one gives NaN


class Study(NamedTuple):
    """What all cases share. `asked` are the search, fix and metric of `Problem`."""

    runner: Runner
    budget: Budget
    output: Output
    asked: tuple[Any, Sequence[str], str | None]

    def run(self, cases: Sequence[Case]) -> None:
        """Tunes and trains the cases, and stores the results in them.

        Their searches run side by side, so that no worker waits for a round to end.
        """
        threads, searches, trained = ThreadPoolExecutor(len(cases) or 1), [], []
        try:
            # Notes and warnings about the data and settings were shown at their first check.
            with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
                for case in cases:
                    try:
                        problem = Problem(case.spec, *self.asked)
                    except InputError as error:
                        case.spec.verify()
                        if death_in(error):
                            raise
                        case.error = str(error)
                        continue
                    searches.append((case, problem, threads.submit(self._tune, case, problem)))
                for case, problem, found in searches:
                    point = found.result()
                    if not case.error:
                        tuned = self._write(case, problem.config(point))
                        seeds = ({"seed_everything": seed} for seed in range(self.budget.seeds))
                        trained.append(
                            (case, [self.runner.submit(tuned.changed(s)) for s in seeds])
                        )
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
        for case, started in trained:
            case.results = [future.result() for future in started]
            case.error = next((result.error for result in case.results if result.error), "")
            case.note_deaths(case.results)
            if not case.error and math.isnan(case.score):
                case.error = f"A run gave no test/{case.judged.name}."

    def _write(self, case: Case, config: dict[str, Any]) -> Trial:
        """Writes the case's tuned config, and returns the run of that."""
        case.config = self.output.folder / case.config_name
        # An earlier release's config lacks later settings. If it means the same, its trials hold.
        with suppress(InputError):
            kept = yaml.safe_load(self.output.read(case.config_name)) or config
            if kept != config:
                meant = prepare(
                    case.spec.another(configs={str(case.config): kept}).settings
                ).resolved
                config = kept if meant == config else config
        case.text = yaml.safe_dump(config, sort_keys=False)
        self.output.write(case.config_name, case.text)
        return case.spec.another(configs={str(case.config): config})

    def _tune(self, case: Case, problem: Problem) -> Point:
        errors: list[str] = []

        def watch(results: list[Result], _: float) -> None:
            case.note_deaths(results)
            if case.death:
                raise _Interrupted
            errors.extend(result.error for result in results if result.error)

        try:
            found, point, _ = problem.solve(self.runner, self.budget.trials, EFFORT, watch)
        except _Interrupted:
            return {}
        if found.score is None or problem.judged is None:
            case.error = errors[0] if errors else "No trial gave a score."
        else:
            case.validation, case.judged = found.score, problem.judged
        return point
