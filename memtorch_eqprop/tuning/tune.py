"""`tune`: searches for the settings that suit a device and its data, and writes a config."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest.mock import patch

import yaml
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.seed import isolate_rng
from tqdm import tqdm

from memtorch_eqprop._errors import IncompleteWarning, InputError, NoResultError, check_number, warn
from memtorch_eqprop._files import yaml_output
from memtorch_eqprop.runs.built import HARDWARE
from memtorch_eqprop.runs.folder import new_folder
from memtorch_eqprop.runs.settings import BUILD
from memtorch_eqprop.sweeps.grid import Runner
from memtorch_eqprop.sweeps.notebook import as_html
from memtorch_eqprop.sweeps.output import Output
from memtorch_eqprop.sweeps.trial import Result, Trial
from memtorch_eqprop.tuning.problem import Problem
from memtorch_eqprop.tuning.space import Point, as_changes, as_flags, setting_of

Config = str | os.PathLike[str] | Mapping[str, Any]
_HEADING = "# Written by memtorch-eqprop tune"


@dataclass(frozen=True)
class Tuned:
    """What `tune` has found.

    Attributes:
        settings: The values that it chose, by the names of their flags. It is empty if none beat
            the task's own.
        metric: The validation score that it went by.
        score: That score in the last round, with the best settings.
        own_score: The same with the task's own settings, or None if those failed.
        config: Every setting of the tuned run.
        path: The YAML file of that config, for `fit --config`.
        notes: What else a reader must know about how it came about.
        lost: Says which trials died without a result. It is empty if the search is complete.
    """

    settings: dict[str, Any]
    metric: str
    score: float
    own_score: float | None
    config: dict[str, Any] = field(repr=False)
    path: Path
    notes: list[str]
    lost: str
    _build: Callable[[], LightningModule] = field(repr=False, compare=False)

    def build(self) -> LightningModule:
        """Returns a new, untrained model with the best settings."""
        with undisturbed():
            return self._build()

    def _repr_html_(self) -> str:
        scores = {"With its own settings": self.own_score, "With the best settings": self.score}
        rows = {name: _shown(score) for name, score in scores.items()} | self.settings
        return as_html(self.metric, rows, [self.lost, *self.notes, f"The config is {self.path}"])


@contextmanager
def undisturbed() -> Iterator[None]:
    """Undoes what preparing a run does to the caller's generators, filters and environment."""
    with isolate_rng(include_cuda=False), warnings.catch_warnings(), patch.dict(os.environ):
        yield


def describe(
    task: Any, settings: Mapping[str, Any] | Sequence[str], data: Any = None, **model: Any
) -> Trial:
    """Returns the run that the arguments of `tune` describe. `model` has the task's own."""
    flags, changes = ([], dict(settings)) if isinstance(settings, Mapping) else ([*settings], {})
    if stops := {"-h", "--help", "--print_config"} & {flag.partition("=")[0] for flag in flags}:
        raise InputError(f"{stops.pop()} is no setting. Leave it out, or give it to fit.")
    changes |= {f"model.{name}": value for name, value in model.items() if value is not None}
    if isinstance(device := model.get("memristor"), Mapping):  # all its fields, as in a layer
        changes["model.memristor"] = HARDWARE["memristor"](device)
    if isinstance(task, type) or not callable(task):
        if data is not None:
            raise InputError("data is for a function. Set data.path in settings, or data.")
        if isinstance(task, type):
            return Trial.of(flags, {"model": task} | changes)
        if isinstance(task, Mapping):
            return Trial.of(flags, changes, configs={"config": task})
        names = task if isinstance(task, list | tuple) else [task]
        return Trial.of([*(f"--config={name}" for name in names), *flags], changes)
    if hasattr(task, "parameters"):
        raise InputError("Each trial needs a new model. Give a function that builds it.")
    own = {
        f"model.{name}": HARDWARE[name](given.default)
        for name, given in inspect.signature(task).parameters.items()
        if name in HARDWARE and given.default not in (None, given.empty)
    }
    return Trial.of(flags, own | changes, objects={BUILD: task, "data": data})


@undisturbed()
def tune(
    task: Config | Sequence[str] | Callable[..., LightningModule],
    *,
    memristor: Any = None,
    programming: Any = None,
    settings: Mapping[str, Any] | Sequence[str] = (),
    data: Any = None,
    search: Mapping[str, Any] | Sequence[str] = (),
    fix: Sequence[str] = (),
    metric: str | None = None,
    trials: int = 20,
    effort: float = 1,
    output: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    ray: str | None = None,
) -> Tuned:
    """Searches for the settings that suit a device and its data, on validation data alone.

    Args:
        task: A recipe's name, a config as a file or a mapping, a list of names and files, a
            subclass of `Task`, or a function that returns a new LightningModule. The function's
            arguments are the model.* settings, and need defaults.
        memristor: A device, preset or device file, in place of the task's own.
        programming: An update scheme or its name, likewise.
        settings: Any others, which are not searched: {"trainer.max_epochs": 5}, or a list of flags.
        data: For a function's model, a LightningDataModule or (train_loader, val_loader).
        search: Further settings to search, as {"model.nudge": (0.1, 1), "model.hidden": [[64],
            [128]]} with a tuple for a range and a list for options, or as the texts of --search.
        fix: Settings to leave as the task has them.
        metric: The val/ score to improve, with :min or :max if the task does not state which.
        trials: How many settings to try.
        effort: A factor on the length of each trial.
        output: The YAML file to write, beside which the trials are kept for the same call to find.
            By default it is in a new folder under runs/tune.
        workers: How many trials run at a time; by default one for each core.
        ray: The address of a Ray cluster to run them on.
    """
    check_number("--trials", trials, 2, 10_000, whole=True)
    check_number("--effort", effort, 0.01, 1000)
    path = None if output is None else yaml_output(output)
    spec = describe(task, settings, data, memristor=memristor, programming=programming)
    problem = Problem(spec, search, fix, metric)
    path = path or new_folder(Path("runs", "tune")) / "best.yaml"
    folder = path.with_suffix(".tuning")
    files = Output("tune", path.parent, spec.inputs, home=folder)
    content = files.read(path.name)
    if path.name not in files.digests and content.startswith(_HEADING.encode()):
        files.adopt(path.name, content)  # it has no record, or its trials have been deleted

    def show(results: list[Result], share: float) -> None:
        scores = [problem.score(result) for result in results if not result.death]
        best = max((score for score in scores if score is not None), default=None)
        tqdm.write(
            f"{len(results)} settings on {share:.0%} of the training: the best scores "
            f"{_shown(problem.signed(best))}"
        )

    with files.claimed([path.name]):
        print(f"Searching {', '.join(dict.fromkeys(map(setting_of, problem.space.ranges)))}.")
        for flag in as_flags(problem.held_out):
            print(f"The recipe holds out no data, so the trials run with {flag}.")
        with Runner(folder, workers, ray, problem.runs(trials, effort)) as runner:
            found, point, share = problem.solve(runner, trials, effort, show)
            errors = [each.error for each in runner.results() if each.error and not each.death]
            notes, lost = runner.notes(), runner.lost()
        if found.score is None or len(errors) >= trials - 1 > 1:
            reasons = " ".join(filter(None, [*errors[:1], lost]))
            raise NoResultError(f"Too few trials gave a score. {reasons or 'Each was NaN.'}")
        own, best = problem.signed(found.own_score), problem.signed(found.score)
        lines = [
            f"{problem.metric} after {share:.0%} of the training:",
            f"  the recipe's own settings  {_shown(own)}",
            f"  the best settings          {_shown(best)}",
        ]
        config, comments = problem.config(point), "\n".join([*lines, *notes, lost]).splitlines()
        heading = [_HEADING, *(f"# {line}" for line in comments if line)]
        files.write(path.name, "\n".join([*heading, yaml.safe_dump(config, sort_keys=False)]))
    if errors:
        notes += [f"{len(errors)} trials failed, and counted as the worst. The first: {errors[0]}"]
    print("", *lines, *_changes(problem, found.point, point), *notes, sep="\n")
    kept = f"Kept {runner.kept} trials from before, in" if runner.kept else "The trials are in"
    print(f"{kept} {folder}.")
    if lost:
        warn(IncompleteWarning(f"The search is incomplete. {lost}"))
    changes = as_changes(point, problem.lists)
    chosen = {key: _as_run(v, config, key) for key, v in changes.items()}
    assert best is not None
    return Tuned(
        *(chosen, str(problem.metric), best, own, config, path, notes, lost),
        lambda: problem.prepared(point).model,
    )


def _as_run(value: Any, config: Any, key: str) -> Any:
    """Returns a setting as the config has it, since the search holds each option as text."""
    with suppress(LookupError, TypeError):
        for name in key.split("."):
            config = config.get("init_args", config)[name]
        return config
    return value


def _shown(value: float | None) -> str:
    if value is None:
        return "nothing"
    return f"{value:.3g}" if 0 < abs(value) < 0.001 else f"{value:.4f}"


def _changes(problem: Problem, best: Point, lengthened: Point) -> list[str]:
    flags, final = (as_flags(as_changes(point, problem.lists)) for point in (best, lengthened))
    return [
        *(f"    {line}" for line in flags or ["None beat the recipe, so it stays as it is."]),
        *(
            f"The whole run has time for lower rates, so it gets {f}"
            for f in final
            if f not in flags
        ),
    ]
