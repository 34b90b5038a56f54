"""Searches for the settings that suit a device and its data, and writes them as a config."""

import argparse
import shlex
import sys
from functools import partial
from pathlib import Path

from memtorch_eqprop.cli.sweep import add_worker_arguments
from memtorch_eqprop.tuning.tune import tune


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-c", "--config", action="append", default=[], help="a recipe's name or a YAML file")
    add("--output", type=Path, required=True, metavar="FILE.yaml", help="the config to write")
    add("--trials", type=int, default=20, help="how many settings to try (default: 20)")
    add(
        "--effort",
        type=float,
        default=1,
        help="train each trial so many times as long (default: 1)",
    )
    add_search_arguments(parser)
    add_worker_arguments(parser)
    parser.epilog = "Any other flag goes to each trial's fit, and its setting is not searched."
    parser.set_defaults(flags=[])


def add_search_arguments(parser: argparse.ArgumentParser) -> None:
    add = partial(parser.add_argument, action="extend", nargs="+", default=[])
    add("--search", metavar="KEY=LOW:HIGH", help="also search this range, or KEY=A,B,C")
    add("--fix", metavar="KEY", help="leave this setting as the recipe has it")
    parser.add_argument(
        "--metric",
        help="the val/ score to improve, with :min or :max if the task does not state which "
        "(default: the task's first)",
    )


def run(given: argparse.Namespace) -> None:
    names = "search", "fix", "metric", "trials", "effort", "output", "workers", "ray"
    best = tune(given.config, settings=given.flags, **{n: getattr(given, n) for n in names})
    print(f"Next: memtorch-eqprop fit --config {shlex.quote(str(best.path))}")
    if best.lost:
        sys.exit(f"The search is incomplete. {best.lost}")
