"""A recipe as the search sees it: what to vary, how long it trains, and which score counts."""

import io
import math
import warnings
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import redirect_stdout
from typing import Any

from memtorch_eqprop._classes import is_built_in
from memtorch_eqprop._errors import InputError, check_choice, warn
from memtorch_eqprop.crossbar.reading.settings import as_reading
from memtorch_eqprop.devices.sources import as_memristor
from memtorch_eqprop.runs.built import Built, with_split
from memtorch_eqprop.runs.settings import BUILD
from memtorch_eqprop.runs.trainer import prepare
from memtorch_eqprop.runs.unused_settings import limited
from memtorch_eqprop.sweeps.grid import Runner
from memtorch_eqprop.sweeps.trial import Result, Trial
from memtorch_eqprop.tasks import Score, Search, Task
from memtorch_eqprop.tasks.scores import headline, leading
from memtorch_eqprop.tuning.rounds import Length
from memtorch_eqprop.tuning.search import Outcome, finalists, search
from memtorch_eqprop.tuning.space import (
    Point,
    Space,
    as_changes,
    as_distribution,
    ranges_in,
    setting_of,
)
from memtorch_eqprop.tuning.suggestions import suggest

_DIRECTIONS: dict[str, Any] = {"min": "lower", "max": "higher"}
# Users' tasks that state no scores were tuned by these endings before tasks could state any.
_LOWER = ("error", "cost", "loss", "mse", "mae", "residual", "unsettled", "power")


class Problem:
    """A recipe to tune. Building it checks all that can be checked before the first trial.

    Args:
        spec: The whole run. A setting that is given as a flag is not searched.
        search: Further settings to search, or other ranges for the usual ones.
        fix: Settings to leave at the recipe's value.
        metric: The validation score to improve, if not the task's first. It ends in :min or :max
            if the task does not state its direction.
    """

    def __init__(
        self,
        spec: Trial,
        search: Mapping[str, Any] | Sequence[str] = (),
        fix: Sequence[str] = (),
        metric: str | None = None,
    ) -> None:
        self.spec, settings = spec, spec.settings
        if settings.values.get("ckpt_path"):
            raise InputError(
                "tune trains from the start. Give it --config RUN/config.yaml instead."
            )
        run = _prepared(spec)
        config, task, built = run.config["fit"], run.model, isinstance(run, Built)
        self.seed = int(config.seed_everything)
        self.scores = getattr(task, "scored_by", Task.scored_by)
        self.judged: Score | None = None  # without `metric`, the first result settles it
        given = {} if built else task.hparams
        self.memristor = given.get("memristor") and as_memristor(given["memristor"])
        self.reading = as_reading(given.get("reading"))
        data = run.datamodule or task
        if run.datamodule is None:
            task.trainer = run.trainer
            task.prepare_data()
            task.setup("fit")
        loader = data.train_dataloader()
        self.length = _length(config, loader)
        if built:  # a function's decay may be of anything
            self.length = self.length._replace(decay=None)
        self.held_out = _held_out(config, data)
        self.scheduled = bool(config.get("lr_scheduler"))

        rate = config.optimizer.init_args.get("lr") if config.get("optimizer") else None
        usual = suggest(task, loader, rate) if isinstance(task, Task) else Search({}, list)
        own = ranges_in(search)
        fix = [fix] if isinstance(fix, str) else fix
        if built:  # its arguments may go by their bare names
            own = {key if "." in key else f"model.{key}": each for key, each in own.items()}
        self.lists = usual.lists
        typed = [key.replace(".init_args", "") for key in settings.typed()]
        for key in fix:
            check_choice(
                "key to --fix",
                key,
                dict.fromkeys([*map(setting_of, usual.ranges), *usual.ranges, "data.shift"]),
            )
        for key in own:
            self._check(key, typed, own)
        # A subclass of a task need not take all of its base's arguments.
        absent = {s for s in map(setting_of, usual.ranges) if s.startswith("model.")}
        absent = {setting for setting in absent if setting not in config}
        if absent and _states(task, "configure_search"):
            warn(f"{type(task).__name__} has no {min(absent)}, so that is not searched.")
        kept = {*fix, *typed, *own, *absent}
        ranges = {
            key: as_distribution(allowed)
            for key, allowed in usual.ranges.items()
            if not {key, setting_of(key)} & kept
        }
        # Augmentation pays only once the data has been seen many times.
        shifts = config.get("data.shift") and "data.shift" not in kept
        entries = {
            f"{setting}[{index}]": value
            for setting, values in self.lists.items()
            for index, value in enumerate(values)
        }
        known = self.lists | entries
        recipe = {key: known[key] if key in known else config.get(key) for key in ranges | own}
        shortcut = {"data.shift": 0} if shifts else None
        self.space = Space(ranges | own, usual.starts, shortcut, recipe)
        self._rates = [key for key in usual.rates if key in ranges]
        if not self.space.ranges:
            raise InputError(
                "There is nothing to search. Add --search KEY=LOW:HIGH or KEY=A,B,C, or give the "
                "task a configure_search."
            )
        for key, allowed in own.items():
            value = allowed.choices[0] if hasattr(allowed, "choices") else allowed.low  # type: ignore[attr-defined]
            self.trial({key: value}, self.length.total).check()
        if metric is not None:
            metric, _, direction = with_split(metric).partition(":")
            if not metric.startswith("val/"):
                raise InputError(f"tune scores on validation data, so --metric cannot be {metric}.")
            reported = self.trial({}, self.length.total).reported()
            if "*" not in reported:
                check_choice("--metric", metric, (m for m in reported if m.startswith("val/")))
            self.judged = _score_named(metric.removeprefix("val/"), direction, task)

    @property
    def metric(self) -> str | None:
        return f"val/{self.judged.name}" if self.judged else None

    def _check(self, key: str, typed: list[str], searched: Container[str]) -> None:
        setting = setting_of(key)
        if setting in typed:
            raise InputError(f"{setting} is both searched and given as a flag. Leave one out.")
        if setting != key and setting in searched:
            raise InputError(f"{setting} is searched both as a whole and as {key}. Leave one out.")
        if setting.startswith(("trainer.", "seed_everything", "data.validation", "data.test")):
            raise InputError(f"tune compares runs of equal {setting}. Use sweep to vary that.")
        if setting != key and int(key[len(setting) + 1 : -1]) >= len(self.lists.get(setting, ())):
            count = len(self.lists.get(setting, ()))
            raise InputError(f"Cannot search {key}: {setting} has {count} entries, counted from 0.")

    def trial(self, point: Point, blocks: int) -> Trial:
        """Returns a shortened run, which never touches the test data."""
        decay = point.get("model.decay", self.length.decay)
        shorter = self.length._replace(decay=decay and float(decay)).shortened(blocks)
        if not self.scheduled:  # a scheduler may watch the score after each epoch
            shorter["trainer.check_val_every_n_epoch"] = shorter["trainer.max_epochs"]
        untested = self.held_out | {"trainer.limit_test_batches": 0}
        return self.spec.changed(as_changes(point, self.lists)).changed(shorter | untested)

    def runs(self, trials: int, effort: float) -> int:
        """Returns about how many runs `solve` takes."""
        rounds = len(self.length.rounds(effort))
        beside = 2 if self.space.shortcut else 1  # the finalists of the last round
        return trials + sum(finalists(trials, rounds)) + (beside if rounds > 1 else 0)

    def solve(
        self,
        runner: Runner,
        trials: int,
        effort: float,
        watch: Callable[[list[Result], float], None],
    ) -> tuple[Outcome, Point, float]:
        """Returns the outcome, the point for the whole run, and the last round's share of that.

        `watch` is told of each batch of results, and of the share of the training that they had.
        """
        lengths, total = self.length.rounds(effort), self.length.total

        def judge(points: Sequence[Point], blocks: int) -> list[float | None]:
            started = [runner.submit(self.trial(point, blocks)) for point in points]
            results = [future.result() for future in started]
            watch(results, blocks / total)
            return list(map(self.score, results))

        found, share = search(self.space, judge, lengths, trials, self.seed), lengths[-1] / total
        return found, self.lengthened(found.point, share), share

    def score(self, result: Result) -> float | None:
        """Returns the metric, with its sign changed if less of it is better. See `Judge`."""
        if result.death:
            return math.nan
        if result.error:
            return None
        logged = [name for name in result.metrics if name.startswith("val/")]
        self.judged = self.judged or headline(self.scores, logged, "val")
        if self.metric not in logged:
            remedy = (
                f"Give --metric {' or '.join(logged)}" if logged else "Log one in validation_step"
            )
            wanted = self.metric or " or ".join(f"val/{s.name}" for s in leading(self.scores))
            raise InputError(f"The task logs no {wanted or 'stated score'}. {remedy}.")
        return self.signed(result.metrics[str(self.metric)])

    def signed(self, value: float | None) -> float | None:
        """Turns a metric into a score, or a score back into the metric."""
        return self.judged.signed(value) if self.judged and value is not None else value

    def lengthened(self, point: Point, share: float) -> Point:
        """Returns the settings for the whole run, given the best ones for `share` of its length.

        A short run favours the highest rates that stay stable. A longer one has time for lower
        rates, whose steps are less noisy. A range that the user has given is left as it is.
        """
        return point | {key: point[key] * share ** (1 / 3) for key in self._rates if key in point}

    def prepared(self, point: Point) -> Any:
        """Returns the whole run with this point's values, built but not trained."""
        # Its warnings and its notes about the data were shown for the recipe.
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
            return _prepared(self.spec.changed(as_changes(point, self.lists)))

    def config(self, point: Point) -> dict[str, Any]:
        """Returns every setting of that run."""
        self.spec.verify()
        return self.prepared(point).resolved


def _prepared(spec: Trial) -> Any:
    return (Built if BUILD in spec.settings.objects else prepare)(spec.settings)


def _states(task: Task, name: str) -> bool:
    """Returns whether the user's own code defines this attribute of the task."""
    owners = [task, *(kind for kind in type(task).__mro__ if not is_built_in(kind))]
    return any(name in vars(owner) for owner in owners)


def _score_named(name: str, direction: str, task: Task) -> Score:
    """Returns the score that --metric names. `direction` is min, max or empty."""
    stated = next((score for score in getattr(task, "scored_by", ()) if score.name == name), None)
    if direction:
        check_choice("direction of --metric", direction, _DIRECTIONS)
        better = _DIRECTIONS[direction]
        return stated if stated and stated.better == better else Score(name, better)
    if stated:
        return stated
    doubt = f"{type(task).__name__} does not state whether a higher or a lower val/{name} is better"
    remedy = f"Write --metric val/{name}:max or val/{name}:min, or add it to the task's scored_by."
    if is_built_in(type(task)) or _states(task, "scored_by"):
        raise InputError(f"{doubt}. {remedy}")
    guess = Score(name, "lower" if name.endswith(_LOWER) else "higher")
    warn(f"{doubt}, so the search goes by its name, and seeks a {guess.better} one. {remedy}")
    return guess


def _length(config: Any, loader: Any) -> Length:
    trainer = config.trainer
    if not hasattr(loader, "__len__"):
        raise InputError("tune shortens a run by its batches. Give the training loader a length.")
    blocks = limited(len(loader), trainer.limit_train_batches)
    blocks = min(blocks, trainer.max_steps) if trainer.max_steps > 0 else blocks
    limits = [
        trainer.max_epochs or -1,
        -(-trainer.max_steps // blocks) if blocks and trainer.max_steps > 0 else -1,
    ]
    if max(limits) < 1 or blocks < 1:
        raise InputError("tune needs to know how long the run is. Set --trainer.max_epochs.")
    decay = None if config.get("lr_scheduler") else config.get("model.decay")
    return Length(min(limit for limit in limits if limit > 0), blocks, decay)


def _held_out(config: Any, data: Any) -> dict[str, Any]:
    """Returns the settings that hold out validation data, if the recipe itself holds out none."""
    if config.get("data.validation") == 0:
        return {"data.validation": max(len(data.splits["train"].labels) // 12, 1)}
    return {"data.validation_share": 0.15} if config.get("data.validation_share") == 0 else {}
