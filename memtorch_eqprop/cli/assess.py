"""Fits a device, tunes and trains every update scheme on it, and writes a report."""

import argparse
import shlex
import sys
from pathlib import Path

from memtorch_eqprop.assessment.assess import FULL, USUAL_TASK, assess
from memtorch_eqprop.cli import fit_device
from memtorch_eqprop.cli.sweep import add_worker_arguments
from memtorch_eqprop.cli.tune import add_search_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="measurements, device file or preset")
    add("--output", type=Path, required=True, metavar="DIR", help="where the report goes")
    add("--quick", action="store_true", help="a smaller search, fewer seeds and fewer presets")
    add("-c", "--config", action="append", default=[], help=f"the task (default: {USUAL_TASK})")
    add("--trials", type=int, help=f"settings to try in each case (default: {FULL.trials})")
    add("--seeds", type=int, help=f"to train each case with (default: {FULL.seeds})")
    add_search_arguments(parser)
    add_worker_arguments(parser)
    fit_device.add_fitting_arguments(parser)
    parser.epilog = "Any other flag, such as --data.path or --model.memristor.spread, goes to fit."
    parser.set_defaults(flags=[])


def run(given: argparse.Namespace) -> None:
    names = "output", "quick", "trials", "seeds", "search", "fix", "metric", "workers", "ray"
    options = {name: getattr(given, name) for name in names} | fit_device.options_in(given)
    command = shlex.join(["memtorch-eqprop", "assess", *given.typed])
    found = assess(given.files, given.config, settings=given.flags, made_by=command, **options)
    print(f"Next: memtorch-eqprop fit --config {shlex.quote(str(found.folder / 'best.yaml'))}")
    if found.lost:
        sys.exit(f"The assessment is incomplete. {found.lost}")
