"""Searches for the settings that suit a device and its data, and writes them as a config."""

import argparse
import math
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

import yaml
from tqdm import tqdm

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop.cli.sweep import add_worker_arguments, runner_for
from memtorch_eqprop.runs.recipes import find_config
from memtorch_eqprop.sweeps.output import Output
from memtorch_eqprop.tuning.problem import Problem
from memtorch_eqprop.tuning.search import Outcome, finalists, search
from memtorch_eqprop.tuning.space import Point, as_flags, setting_of

_HEADING = "# Written by memtorch-eqprop tune"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-c", "--config", action="append", default=[], help="a recipe's name or a YAML file")
    add("--output", type=Path, required=True, metavar="FILE.yaml", help="the config to write")
    several = {"action": "extend", "nargs": "+", "default": []}
    add("--search", **several, metavar="KEY=LOW:HIGH", help="also search this range, or KEY=A,B,C")  # type: ignore[arg-type]
    add("--fix", **several, metavar="KEY", help="leave this setting as the recipe has it")  # type: ignore[arg-type]
    add("--trials", type=int, default=20, help="how many settings to try (default: 20)")
    add(
        "--effort",
        type=float,
        default=1,
        help="train each trial so many times as long (default: 1)",
    )
    add("--metric", help="the val/ score to improve (default: accuracy, r2 or nrmse)")
    add_worker_arguments(parser)
    parser.epilog = "Any other flag goes to each trial's fit, and its setting is not searched."
    parser.set_defaults(flags=[])


def run(given: argparse.Namespace) -> None:
    check_number("--trials", given.trials, 2, 10_000)
    check_number("--effort", given.effort, 0.01, 1000)
    if given.output.suffix.lower() not in (".yaml", ".yml") or given.output.is_dir():
        raise InputError(f"--output {given.output} must name a .yaml file.")
    arguments = [*(f"--config={name}" for name in given.config), *given.flags]
    problem = Problem(arguments, given.search, given.fix, given.metric)
    folder = given.output.with_suffix(".tuning")
    output = _claim(given.output, folder, [*map(find_config, given.config), *problem.inputs])
    lengths, total = problem.length.rounds(given.effort), problem.length.total
    print(f"Searching {', '.join(dict.fromkeys(map(setting_of, problem.space.ranges)))}.")
    if problem.held_out:
        print(f"The recipe holds out no data, so the trials run with {problem.held_out[0]}.")

    expected = (
        given.trials
        + sum(finalists(given.trials, len(lengths)))
        + (len(lengths) > 1) * (2 if problem.space.shortcut else 1)
    )
    with runner_for(given, folder, expected) as runner:

        def judge(points: Sequence[Point], blocks: int) -> list[float | None]:
            started = [runner.submit(problem.trial(point, blocks)) for point in points]
            scores = [problem.score(future.result()) for future in started]
            best = max(
                (score for score in scores if score is not None and not math.isnan(score)),
                default=None,
            )
            share = f"{len(points)} settings on {blocks / total:.0%} of the training"
            tqdm.write(f"{share}: the best scores {_shown(problem, best)}")
            return scores

        found = search(problem.space, judge, lengths, given.trials, problem.seed)
        errors = [result.error for result in runner.results() if result.error and not result.death]
        notes, lost = runner.notes(), runner.lost()
    if found.score is None or len(errors) >= given.trials - 1 > 1:
        reasons = " ".join(filter(None, [*errors[:1], lost]))
        sys.exit(f"Too few trials gave a score. {reasons or 'Each was NaN.'}")
    point = problem.lengthened(found.point, lengths[-1] / total)
    lines = _report(problem, found, point, lengths[-1] / total)
    config = yaml.safe_dump(problem.config(point), sort_keys=False)
    comments = "\n".join([*lines[:3], *notes, lost]).splitlines()
    heading = [_HEADING, *(f"# {line}" for line in comments if line)]
    output.write(given.output.name, "\n".join([*heading, config]))
    print("", *lines, *notes, sep="\n")
    if errors:
        print(f"{len(errors)} trials failed, and counted as the worst. The first: {errors[0]}")
    print(
        f"Kept {runner.kept} trials from before, in {folder}."
        if runner.kept
        else f"The trials are in {folder}."
    )
    print(f"Next: memtorch-eqprop fit --config {shlex.quote(str(given.output))}")
    if lost:
        sys.exit(f"The search is incomplete. {lost}")


def _claim(path: Path, folder: Path, inputs: list[Path]) -> Output:
    output = Output("tune", path.parent, inputs, home=folder)
    content = output.read(path.name)
    if path.name not in output.digests and content.startswith(_HEADING.encode()):
        output.adopt(path.name, content)  # it has no record, or its trials have been deleted
    output.claim([path.name])
    return output


def _shown(problem: Problem, score: float | None) -> str:
    return "nothing" if score is None else f"{problem.signed(score):.4f}"


def _report(problem: Problem, found: Outcome, point: Point, share: float) -> list[str]:
    changes = as_flags(found.point, problem.lists) or [
        "None beat the recipe, so it stays as it is."
    ]
    lowered = [flag for flag in as_flags(point, problem.lists) if flag not in changes]
    return [
        f"{problem.metric} after {share:.0%} of the training:",
        f"  the recipe's own settings  {_shown(problem, found.own_score)}",
        f"  the best settings          {_shown(problem, found.score)}",
        *(f"    {change}" for change in changes),
        *(f"The whole run has time for lower rates, so it gets {flag}" for flag in lowered),
    ]
