"""Runs a subcommand, loading only what it needs, and turns bad input into one message."""

import argparse
import gc
import importlib
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

from memtorch_eqprop._errors import (
    FitWarning,
    IncompleteWarning,
    InputError,
    NoResultError,
    check_choice,
)
from memtorch_eqprop._files import local_path
from memtorch_eqprop.runs.cores import limit_threads
from memtorch_eqprop.runs.recipes import find_config
from memtorch_eqprop.runs.signals import Stopped, stopping_on_signals

PROGRAM = "memtorch-eqprop"
LIGHTNING = {
    "fit": "Train a recipe, test it, and save the run",
    "validate": "Score a checkpoint on the validation data",
    "test": "Score a checkpoint on the test data",
    "predict": "Save a checkpoint's outputs to a file",
}
# Each of these is a module with `add_arguments(parser)` and `run(arguments)`.
COMMANDS = LIGHTNING | {
    "export": "Save a checkpoint's conductances, as a table or a SPICE netlist",
    "assess": "Give a verdict on a device, from its measurements",
    "fit-device": "Fit a device file to measured pulse curves",
    "tune": "Search for the settings that suit a device and its data",
    "sweep": "Run a recipe over a grid of settings and seeds",
    "reproduce": "Regenerate the papers' tables and figures",
    "devices": "List the device presets, with their sources",
    "recipes": "List the recipes",
    "doctor": "Show versions, and which kernels are active and why",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(
            f"{message[0].upper()}{message[1:].removesuffix('.')}. See {self.prog} --help."
        )


def _overview(arguments: list[str]) -> None:
    parser = _Parser(
        PROGRAM,
        description="Train networks that learn on memristors.",
        epilog=f"Start with: {PROGRAM} fit --config quickstart",
    )
    parser.add_argument("--version", action="version", version=version(PROGRAM))
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    parser.parse_args(arguments)
    parser.print_help()


def _find_configs(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("-c", "--config", action="append", default=[])
    with suppress(argparse.ArgumentError):  # the command's own parser reports that
        for name in parser.parse_known_args(arguments)[0].config:
            find_config(name)


@contextmanager
def _loading() -> Iterator[None]:
    gc.disable()  # importing Lightning makes a million objects and no garbage
    try:
        yield
    finally:
        if "memtorch_eqprop_launcher" in sys.modules:  # the process is then our own
            gc.freeze()  # so that no later collection walks through them
        gc.enable()


def _load(name: str) -> ModuleType:
    with _loading():
        return importlib.import_module(f"memtorch_eqprop.{name}")


def _run(arguments: list[str], finish_import: Callable[[], None]) -> None:
    if not arguments or arguments[0].startswith("-"):
        return _overview(arguments)
    command, *rest = arguments
    check_choice("command", command, COMMANDS)
    if command in (*LIGHTNING, "sweep", "tune", "assess"):
        _find_configs(rest)
    if command != "recipes":
        with _loading():
            finish_import()
        limit_threads()
    description = f"{COMMANDS[command]}."
    if command in LIGHTNING:
        settings = _load("runs.settings").gather(command, rest)
        _load("runs.trainer").run(command, description, settings)
        return
    module = _load(f"cli.{command.replace('-', '_')}")
    parser = _Parser(f"{PROGRAM} {command}", description=description, allow_abbrev=False)
    parser.register("type", Path, local_path)
    module.add_arguments(parser)
    given, flags = parser.parse_known_args(rest)
    if flags and "flags" not in given:
        parser.error(f"unknown argument {flags[0]}")
    given.flags, given.typed = flags, rest
    module.run(given)


def main(
    arguments: Sequence[str] | None = None, finish_import: Callable[[], None] = lambda: None
) -> None:
    """Runs the command line.

    memtorch_eqprop_launcher puts off the package's `__init__` to start quickly. It passes
    `finish_import`, which runs that `__init__` once a command needs it.
    """

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings(), stopping_on_signals():
        warnings.showwarning = show
        for category in (FitWarning, IncompleteWarning):  # a command's summary has these
            warnings.simplefilter("ignore", category)
        try:
            _run(list(sys.argv[1:] if arguments is None else arguments), finish_import)
        except NoResultError as error:
            sys.exit(str(error))
        except (InputError, OSError) as error:
            print(f"{PROGRAM}: error: {error}", file=sys.stderr)
            sys.exit(2)
        except Stopped as stop:
            print(f"{PROGRAM}: {stop}", file=sys.stderr)
            sys.exit(stop.status)
        except KeyboardInterrupt:
            sys.exit(130)
