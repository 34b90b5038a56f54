"""A grid of settings and seeds, whose trials run once and are then kept."""

import re
import shlex
import sys
import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from tqdm import tqdm

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop.runs.spec import changed_meanwhile
from memtorch_eqprop.sweeps.cluster import Cluster
from memtorch_eqprop.sweeps.deaths import Cause, Death
from memtorch_eqprop.sweeps.trial import REVISION, Result, Trial, save
from memtorch_eqprop.sweeps.workers import Processes

ATTEMPTS = 3  # at a trial that dies


class Runner:
    """Runs the trials that `folder` has no result of. One that failed before is tried again.

    A trial that dies is tried again at once. If it dies every time, its result has a `death`, and
    is not saved.
    """

    def __init__(
        self, folder: Path, workers: int | None, ray: str | None, expected: int = 0
    ) -> None:
        """`expected` tells the progress bar of trials that are not submitted yet."""
        if workers is not None:
            check_number("--workers", workers, 1, 4096, whole=True)
        self.folder, self.kept = folder / "trials", 0
        self.folders: dict[str, Path] = {}  # of each trial, by its name
        self._read: dict[str, str] = {}  # see `Result.read`
        self._workers = Cluster(ray, workers) if ray else Processes(workers)
        self._threads = ThreadPoolExecutor(self._workers.count)
        self._futures: dict[str, Future[Result]] = {}
        self._revived: list[Death] = []  # the last death of each trial that then came to its end
        self._bar: tqdm[Any] = tqdm(
            total=expected,
            unit="trial",
            file=sys.stdout,
            mininterval=0.2 if sys.stdout.isatty() else 10,
        )
        self._closing, self._lock = False, threading.Lock()

    def submit(self, trial: Trial) -> Future[Result]:
        with self._lock:
            if trial.name not in self._futures:
                self._bar.total = max(self._bar.total or 0, len(self._futures) + 1)
                self.folders[trial.name], result = trial.kept_in(self.folder)
                if result:
                    self._check_read(result)
                    self._futures[trial.name] = Future()
                    self._futures[trial.name].set_result(result)
                    self.kept += 1
                    self._bar.update()
                else:
                    self._futures[trial.name] = self._threads.submit(self._run, trial)
            return self._futures[trial.name]

    def results(self) -> list[Result]:
        """Waits for all trials to end, and returns their results."""
        return [future.result() for future in self._futures.values()]

    def errors(self) -> list[str]:
        """Returns the messages of the trials that failed or died."""
        return [result.error for result in self.results() if result.error]

    def lost(self) -> str:
        """Returns what to say of the trials that died at every attempt, or "" if none did."""
        deaths = [result.death for result in self.results() if result.death]
        if not deaths:
            return ""
        return (
            f"{_trials(len(deaths))} died at each of {ATTEMPTS} attempts, and gave no result. "
            f"{_reasons(deaths)} The same command runs what is missing."
        )

    def notes(self) -> list[str]:
        """Returns what else a reader of the results must know about how they came about."""
        revisions = [result.revision for result in self.results() if not result.error]
        notes = []
        if self._revived:
            notes.append(
                f"{_trials(len(self._revived))} died and ran again, which changed no result. "
                f"{_reasons(self._revived)}"
            )
        if other := [revision for revision in revisions if revision != REVISION]:
            notes.append(
                f"{len(other)} of the {len(revisions)} results are from "
                f"{'an earlier' if max(other) < REVISION else 'another'} revision of the methods, "
                "and may differ from what this release would give. To run them anew, delete "
                f"{self.folder} or give a new --output."
            )
        return notes

    def _check_read(self, result: Result) -> None:
        for name, digest in (result.read or {}).items():
            if self._read.setdefault(name, digest) != digest:
                raise changed_meanwhile(name)

    def _run(self, trial: Trial) -> Result:
        deaths: list[Death] = []
        while isinstance(ending := self._workers(trial), Death):
            deaths.append(ending)
            if len(deaths) == ATTEMPTS or self._closing:
                if ending.cause is Cause.DISK:  # every other trial would train and die too
                    raise InputError(f"A trial died. {ending} The same command then goes on.")
                ending = Result({}, {}, [], str(ending), death=ending), {}
                break
        result, files = ending
        trial.verify()
        self._check_read(result)
        if not self._closing:
            if not result.death:
                save(self.folders[trial.name], result, files)
                self._revived.extend(deaths[-1:])
            self._bar.update()
        return result

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self._closing = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._workers.close()
        self._bar.close()


def _trials(count: int) -> str:
    return "1 trial" if count == 1 else f"{count} trials"


def _reasons(deaths: Sequence[Death]) -> str:
    """Returns one message for each cause."""
    return " ".join({death.cause: str(death) for death in deaths}.values())


class Entry(NamedTuple):
    point: tuple[str, ...]
    seed: int
    trial: Trial


def split_values(text: str) -> list[str]:
    """Returns the distinct values of A,B,C. One in brackets or braces may hold commas."""
    values = (value.strip() for value in re.findall(r"(?:\[[^\]]*\]|\{[^}]*\}|[^,])+", text))
    return list(dict.fromkeys(filter(None, values)))


class Sweep:
    """A trial for each combination and seed. With `draw`, seed 0 saves its figures.

    `start` starts them all. Asking for a result waits for it.
    """

    runner: Runner

    def __init__(
        self,
        arguments: Sequence[str],
        over: Mapping[str, Sequence[Any]],
        seeds: int,
        draw: bool = False,
    ) -> None:
        self.points = list(product(*(map(str, values) for values in over.values())))
        self.entries: list[Entry] = []
        for point in self.points:
            flags = [f"--{key}={value}" for key, value in zip(over, point, strict=True)]
            describe = self.entries[0].trial.another if self.entries else Trial.of
            trial = describe([*arguments, *flags])
            self.entries += [
                Entry(point, seed, trial.changed({"seed_everything": seed}, draw and seed == 0))
                for seed in range(seeds)
            ]
        grid = (f"--over={key}={','.join(map(str, values))}" for key, values in over.items())
        self.command = shlex.join(
            ["memtorch-eqprop", "sweep", *arguments, *grid, f"--seeds={seeds}", "--output=DIR"]
        )

    def start(self, runner: Runner) -> Self:
        self.runner = runner
        for entry in self.entries:
            runner.submit(entry.trial)
        return self

    def result(self, entry: Entry) -> Result:
        return self.runner.submit(entry.trial).result()

    def at(self, *point: Any) -> list[Entry]:
        return [entry for entry in self.entries if entry.point == tuple(map(str, point))]

    def values(self, metric: str, *point: Any) -> np.ndarray:
        """Returns the metric's value at this point of the grid, for each seed that has one."""
        found = (self.result(entry).metrics.get(metric) for entry in self.at(*point))
        return np.array([value for value in found if value is not None], float)

    def curves(self, metric: str, *point: Any) -> dict[int, np.ndarray]:
        """Returns the seeds' values of the metric at this point of the grid, by epoch."""
        found: dict[int, list[float]] = {}
        for entry in self.at(*point):
            for epoch, value in self.result(entry).history.get(metric, {}).items():
                found.setdefault(int(epoch), []).append(value)
        return {epoch: np.array(values) for epoch, values in found.items()}

    def file(self, name: str, *point: Any) -> bytes | None:
        """Returns a file that the trial of seed 0 saved, or None if there is none."""
        first = self.at(*point)[0]
        path = self.runner.folders[first.trial.name] / name
        return None if self.result(first).error or not path.exists() else path.read_bytes()


def mean_and_deviation(values: np.ndarray) -> tuple[float, float]:
    if len(values) == 0:
        return np.nan, np.nan
    apart = values - values[0]  # so that equal values deviate by exactly zero
    return float(values.mean()), float(apart.std(ddof=1)) if len(values) > 1 else 0.0
