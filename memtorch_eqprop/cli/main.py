"""Chooses the subcommand, and turns bad input into one message. Loads Lightning only to train."""

import argparse
import gc
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from memtorch_eqprop._errors import InputError, check_choice
from memtorch_eqprop.cli.doctor import doctor
from memtorch_eqprop.cli.recipes import list_recipes

PROGRAM = "memtorch-eqprop"
COMMANDS = {
    "fit": "Train a recipe, test it, and save the run",
    "validate": "Score a checkpoint on the validation data",
    "test": "Score a checkpoint on the test data",
    "predict": "Save a checkpoint's outputs to a file",
    "recipes": "List the recipes",
    "doctor": "Show versions, and which kernels are active and why",
}
_REPORTS = {"recipes": list_recipes, "doctor": doctor}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        PROGRAM,
        description="Train networks that learn on memristors.",
        epilog=f"Start with: {PROGRAM} fit --config quickstart",
    )
    parser.add_argument("--version", action="version", version=version(PROGRAM))
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary, description=summary)
    return parser


def _run(arguments: list[str]) -> None:
    command = arguments[0] if arguments else "--help"
    if not command.startswith("-"):
        check_choice("command", command, COMMANDS)
    if command.startswith("-") or command in _REPORTS:
        chosen = _parser().parse_args(arguments or [command]).command
        print(_REPORTS[chosen]() if chosen in _REPORTS else _parser().format_help())
        return

    gc.disable()  # importing Lightning makes a million objects and no garbage
    try:
        from memtorch_eqprop.cli.settings import gather
        from memtorch_eqprop.cli.trainer import run
    finally:
        gc.enable()
    settings = gather(command, arguments[1:])
    run(command, f"{COMMANDS[command]}.", settings)


def main(arguments: Sequence[str] | None = None) -> None:
    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            _run(list(sys.argv[1:] if arguments is None else arguments))
        except (InputError, OSError) as error:
            print(f"{PROGRAM}: error: {error}", file=sys.stderr)
            sys.exit(2)
        except KeyboardInterrupt:
            sys.exit(130)
