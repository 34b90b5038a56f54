"""Runs a recipe over a grid of settings and seeds."""

import argparse
import json
import math
import sys
import warnings
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from memtorch_eqprop._errors import InputError, check_choice, check_format, check_number
from memtorch_eqprop._files import MEGABYTE, read_text, replacing, write_csv, write_text
from memtorch_eqprop.data.idle import warn_idle
from memtorch_eqprop.sweeps import plots
from memtorch_eqprop.sweeps.grid import Entry, Runner, Sweep, mean_and_deviation, plan, split_values
from memtorch_eqprop.sweeps.trial import FORMAT, OVERRULED, VERSION

MAX_TRIALS = 100_000
MAX_WARNINGS = 10  # how many are printed; results.csv has them all
_HEADLINES = ("test/accuracy", "test/nrmse", "energy")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-c", "--config", action="append", required=True, help="a recipe's name or a YAML file")
    add(
        "--over",
        action="extend",
        nargs="+",
        default=[],
        metavar="KEY=A,B",
        help="a setting and its values; several make a grid",
    )
    add("--seeds", type=int, default=1, help="how many to run at each point (default: 1)")
    add("--output", type=Path, required=True, metavar="DIR", help="where the results go")
    add("--metric", action="append", help="to plot (default: the test score, and energy)")
    add_worker_arguments(parser)
    parser.epilog = "Any other flag goes to each trial's fit."
    parser.set_defaults(flags=[])


def add_worker_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--workers", type=int, help="trials at a time (default: one for each core)")
    parser.add_argument("--ray", metavar="ADDRESS", help="run the trials on this Ray cluster")


def runner_for(given: argparse.Namespace, folder: Path | None = None, expected: int = 0) -> Runner:
    if given.workers is not None:
        check_number("--workers", given.workers, 1, 4096)
    return Runner(folder or given.output, given.workers, given.ray, expected)


def run(given: argparse.Namespace) -> None:
    over = _grid(given.over, given.flags)
    check_number("--seeds", given.seeds, 1)
    count = given.seeds * math.prod(map(len, over.values()))
    check_number("The number of trials", count, 1, MAX_TRIALS)
    arguments = [*(f"--config={name}" for name in given.config), *given.flags]
    entries = plan(arguments, over, 1)
    _check(entries)
    _check_metrics(given.metric or [], entries)
    for key in OVERRULED:
        if key in entries[0].trial.settings.typed():
            warn_idle(key, "in a sweep, whose trials keep only their results. Remove it.")
    _claim(given.output, {"arguments": arguments, "keys": list(over)})

    with runner_for(given) as runner:
        sweep = Sweep(runner, arguments, over, given.seeds)
        results = [sweep.result(entry) for entry in sweep.entries]
    metrics = sorted({name for result in results for name in result.metrics})
    _write_table(given.output / "results.csv", sweep, list(over), metrics)
    shown = given.metric or [name for name in _HEADLINES if name in metrics]
    for metric in shown if metrics else ():
        check_choice("--metric", metric, metrics)
        _draw(given.output, sweep, over, metric)

    rows = [[*over, *shown]]
    for point in sweep.points:
        scores = (mean_and_deviation(sweep.values(metric, *point)) for metric in shown)
        rows.append(
            [*point, *("failed" if math.isnan(m) else f"{m:.4g} +- {d:.2g}" for m, d in scores)]
        )
    widths = [max(map(len, column)) + 3 for column in zip(*rows, strict=True)]
    print("", *("".join(map(str.ljust, row, widths)).rstrip() for row in rows), sep="\n")
    said = list(dict.fromkeys(warning for result in results for warning in result.warnings))
    for warning in said[:MAX_WARNINGS]:
        warnings.warn(f"In a trial: {warning}", stacklevel=1)
    errors = [result.error for result in results if result.error]
    ran = len(results) - runner.kept
    print(f"\nRan {ran} trials, and kept {runner.kept} from before. Saved in {given.output}")
    if older := sum(result.version != VERSION and not result.error for result in results):
        print(f"{older} of them come from another version than {VERSION}; results.csv says which.")
    if errors:
        sys.exit(f"{len(errors)} of them failed; see results.csv. The first: {errors[0]}")


def _grid(specifications: list[str], flags: list[str]) -> dict[str, list[str]]:
    over: dict[str, list[str]] = {}
    fixed = {flag[2:].partition("=")[0] for flag in flags if flag.startswith("--")}
    for specification in specifications:
        key, _, text = specification.partition("=")
        if not (key := key.strip()) or not (values := split_values(text)):
            raise InputError(f"--over '{specification}' lacks a key or values. Write KEY=A,B,C.")
        if key in over or key in fixed:
            raise InputError(f"{key} is given twice. Put all its values in one --over.")
        over[key] = values
    if "seed_everything" in {*over, *fixed}:
        raise InputError("A sweep sets seed_everything itself. Use --seeds.")
    return over


def _check(entries: list[Entry]) -> None:
    """Refuses at once a mistake that every point shares, such as a misspelt key."""
    errors = []
    for entry in entries[:20]:
        try:
            return entry.trial.check()
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _check_metrics(metrics: list[str], entries: list[Entry]) -> None:
    known = sorted({name for entry in entries for name in entry.trial.reported()})
    for metric in metrics:
        if not any(fnmatchcase(metric, name) for name in known):
            check_choice("--metric", metric, known)


def _claim(folder: Path, description: dict[str, Any]) -> None:
    """Marks the folder as this sweep's, and refuses one that holds another sweep.

    The same sweep may come back with more values or seeds.
    """
    path = folder / "sweep.json"
    if path.exists() or (folder / "results.csv").exists():
        try:
            stored = dict(json.loads(read_text(path, MEGABYTE)))
        except (ValueError, TypeError):
            stored = {}
        check_format(str(path), stored.pop("format", FORMAT), FORMAT)
        if stored != description:
            raise InputError(f"{folder} holds the results of another sweep. Give a new --output.")
    write_text(path, json.dumps({"format": FORMAT, **description}, indent=1))


def _write_table(path: Path, sweep: Sweep, keys: list[str], metrics: list[str]) -> None:
    rows: list[list[object]] = [
        [*keys, "seed", "status", *metrics, "error", "warnings", "trial", "version"]
    ]
    for entry in sweep.entries:
        result = sweep.result(entry)
        scores = (result.metrics.get(name) for name in metrics)
        status = "failed" if result.error else "ok"
        notes = result.error, " ".join(result.warnings)
        trial = f"trials/{entry.trial.name}"
        rows.append([*entry.point, entry.seed, status, *scores, *notes, trial, result.version])
    write_csv(path, rows)


def _draw(folder: Path, sweep: Sweep, over: dict[str, list[str]], metric: str) -> None:
    figures = {"": plots.against_first(sweep, list(over), metric)} if over else {}
    if len(over) == 2:
        figures["-map"] = plots.heat_map(sweep, over, metric)
    for ending, figure in figures.items():
        with replacing(folder / f"{metric.replace('/', '-')}{ending}.png") as file:
            figure.savefig(file, format="png", dpi=120)
