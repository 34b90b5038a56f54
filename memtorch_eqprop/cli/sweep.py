"""Runs a recipe over a grid of settings and seeds."""

import argparse
import io
import math
import sys
from fnmatch import fnmatchcase
from pathlib import Path

from memtorch_eqprop._errors import (
    InputError,
    MemtorchWarning,
    NotLearningWarning,
    check_choice,
    check_number,
    warn,
)
from memtorch_eqprop._files import as_csv
from memtorch_eqprop.data.idle import warn_idle
from memtorch_eqprop.runs.parts import Parts
from memtorch_eqprop.sweeps import plots
from memtorch_eqprop.sweeps.grid import Entry, Runner, Sweep, mean_and_deviation, split_values
from memtorch_eqprop.sweeps.output import Output
from memtorch_eqprop.sweeps.trial import OVERRULED, VERSION
from memtorch_eqprop.tasks.scores import leading

MAX_TRIALS = 100_000
MAX_WARNINGS = 10  # how many are printed; results.csv has them all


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


def run(given: argparse.Namespace) -> None:
    over = _grid(given.over, given.flags)
    check_number("--seeds", given.seeds, 1)
    count = given.seeds * math.prod(map(len, over.values()))
    check_number("The number of trials", count, 1, MAX_TRIALS)
    arguments = [*(f"--config={name}" for name in given.config), *given.flags]
    sweep = Sweep(arguments, over, given.seeds)
    entries = sweep.entries[:: given.seeds]
    _check(entries)
    known = sorted({name for entry in entries for name in entry.trial.reported()})
    for metric in given.metric or []:
        if not _may_report(metric, known):
            check_choice("--metric", metric, known)
    for key in OVERRULED:
        if key in entries[0].trial.settings.typed():
            warn_idle(key, "in a sweep, whose trials keep only their results. Remove it.")
    scores = leading(Parts(entries[0].trial.settings).task.scored_by)
    usual = [*(f"test/{score.name}" for score in scores), "energy"]
    plotted = given.metric or [metric for metric in usual if _may_report(metric, known)]
    inputs = {path for entry in entries for path in entry.trial.inputs}
    output = Output("sweep", given.output, inputs)
    # The same sweep may come back with more values or seeds.
    stored = output.holds("sweep.json", {"arguments": arguments, "keys": list(over)})
    if stored and not output.recorded:
        _adopt_unrecorded(output, list(over))

    with output.claimed(["results.csv", *(n for m in plotted for n in _pictures(m, len(over)))]):
        with Runner(given.output, given.workers, given.ray) as runner:
            results = [*map(sweep.start(runner).result, sweep.entries)]
            notes, lost = runner.notes(), runner.lost()
        metrics = sorted({name for result in results for name in result.metrics})
        output.write("results.csv", _table(sweep, list(over), metrics))
        shown = given.metric or [name for name in usual if name in metrics]
        for metric in shown if metrics else ():
            check_choice("--metric", metric, metrics)
            _draw(output, sweep, over, metric)

    rows = [[*over, *shown]]
    for point in sweep.points:
        means = (mean_and_deviation(sweep.values(metric, *point)) for metric in shown)
        died = any(sweep.result(entry).death for entry in sweep.at(*point))
        missing = "died" if died else "failed"
        rows.append(
            [*point, *(missing if math.isnan(m) else f"{m:.4g} +- {d:.2g}" for m, d in means)]
        )
    widths = [max(map(len, column)) + 3 for column in zip(*rows, strict=True)]
    print("", *("".join(map(str.ljust, row, widths)).rstrip() for row in rows), sep="\n")
    said = {warning: result for result in results for warning in result.warnings}
    for warning, result in list(said.items())[:MAX_WARNINGS]:
        failure = result.failed_to_learn and warning == result.warnings[-1]  # its diagnosis is last
        warn((NotLearningWarning if failure else MemtorchWarning)(f"In a trial: {warning}"))
    errors = [result.error for result in results if result.error and not result.death]
    ran = len(results) - runner.kept
    print(f"\nRan {ran} trials, and kept {runner.kept} from before. Saved in {given.output}")
    if older := sum(result.version != VERSION and not result.error for result in results):
        print(f"{older} of them come from another version than {VERSION}; results.csv says which.")
    for note in notes:
        print(note)
    if errors:
        sys.exit(
            f"{len(errors)} of them failed; see results.csv. The first: {errors[0]} {lost}".strip()
        )
    if lost:
        sys.exit(lost)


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


def _may_report(metric: str, known: list[str]) -> bool:
    return any(fnmatchcase(metric, name) for name in known)


def _adopt_unrecorded(output: Output, keys: list[str]) -> None:
    """Knows the table of a release that kept no record by its header, and the pictures by that."""
    table = output.read("results.csv")
    header = table.partition(b"\n")[0].decode(errors="replace").split(",")
    if header[: len(keys) + 2] == [*keys, "seed", "status"] and header[-1] in (
        "trial",
        "version",
        "revision",
    ):
        output.adopt("results.csv", table)
        for name in (name for metric in header for name in _pictures(metric, len(keys))):
            if b"Matplotlib" in (picture := output.read(name)):
                output.adopt(name, picture)


def _table(sweep: Sweep, keys: list[str], metrics: list[str]) -> str:
    rows: list[list[object]] = [
        [*keys, "seed", "status", *metrics, "error", "warnings", "trial", "version", "revision"]
    ]
    for entry in sweep.entries:
        result = sweep.result(entry)
        scores = (result.metrics.get(name) for name in metrics)
        status = "died" if result.death else "failed" if result.error else "ok"
        notes = result.error, " ".join(result.warnings)
        trial = f"trials/{sweep.runner.folders[entry.trial.name].name}"
        origin = ("", "") if result.death else (result.version, result.revision)
        rows.append([*entry.point, entry.seed, status, *scores, *notes, trial, *origin])
    return as_csv(rows)


def _pictures(metric: str, keys: int) -> list[str]:
    """Returns the names of a metric's plot and heat map, as far as so many keys give them."""
    stem = metric.replace("/", "-")
    return [f"{stem}.png"] * (keys > 0) + [f"{stem}-map.png"] * (keys == 2)


def _draw(output: Output, sweep: Sweep, over: dict[str, list[str]], metric: str) -> None:
    figures = [plots.against_first(sweep, list(over), metric)] if over else []
    if len(over) == 2:
        figures.append(plots.heat_map(sweep, over, metric))
    for name, figure in zip(_pictures(metric, len(over)), figures, strict=True):
        figure.savefig(picture := io.BytesIO(), format="png", dpi=120)
        output.write(name, picture.getvalue())
