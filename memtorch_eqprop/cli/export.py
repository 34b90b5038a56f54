"""Saves a checkpoint's conductances and pulse counts as a table, or its circuit as a netlist."""

import argparse
import os
import warnings
from collections.abc import Iterator
from inspect import signature
from itertools import pairwise
from pathlib import Path

import torch
from torch import Tensor

from memtorch_eqprop._classes import find_class, without_imports
from memtorch_eqprop._errors import InputError, NoEffectWarning, check_number, warn
from memtorch_eqprop._files import check_output, is_remote, local_path
from memtorch_eqprop.crossbar.export import circuit_in, export, is_netlist
from memtorch_eqprop.networks import Solver
from memtorch_eqprop.runs.catalogue import TASKS
from memtorch_eqprop.runs.failures import as_input_errors
from memtorch_eqprop.runs.recipes import find_config
from memtorch_eqprop.runs.settings import Settings, gather
from memtorch_eqprop.runs.trainer import prepare
from memtorch_eqprop.tasks import Task
from memtorch_eqprop.tasks.checkpoint import Stored, read_stored
from memtorch_eqprop.tasks.supervised import SupervisedTask


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ckpt_path", type=Path, required=True, help="a run's last.ckpt")
    parser.add_argument("--output", type=Path, required=True, help="a .csv, .npz or .cir file")
    parser.add_argument(
        "--sample", type=int, help="the test example that a .cir netlist is given (default: 0)"
    )
    parser.add_argument(
        "--config", action="append", default=[], help="one that names any classes of your own"
    )
    parser.epilog = "For a netlist, a flag such as --data.path says where the test examples are."
    parser.set_defaults(flags=[])


@as_input_errors()
def run(given: argparse.Namespace) -> None:
    stored = read_stored(given.ckpt_path)
    sources = [f"--ckpt_path={given.ckpt_path}", *(f"--config={c}" for c in given.config)]
    settings, netlist = gather("test", [*sources, "--print_config"]), is_netlist(given.output)
    if not netlist and given.sample is not None:
        raise InputError("--sample is for a netlist. Leave it out, or end --output in .cir.")
    for flag in (flag for flag in given.flags if flag.startswith("-") or flag is given.flags[0]):
        if not (netlist and flag.startswith("--data.")):
            raise InputError(f"Unknown argument {flag}. See memtorch-eqprop export --help.")
    for part in settings.classes:
        settings.own_class(part, object)
    settings.import_classes()
    checkpoint = torch.load(given.ckpt_path, "cpu", weights_only=True)
    state = checkpoint["state_dict"]
    data = [stored.config.get("data"), checkpoint.get("datamodule_hyper_parameters")]
    pairs = pairwise(word for flag in given.flags for word in flag.split("=", 1))
    flagged = {key.removeprefix("--"): value for key, value in pairs}
    named = _paths_in([*data, settings.values, stored.call, flagged], "data" in settings.classes)
    check_output(given.output, [given.ckpt_path, *map(find_config, given.config), *named])
    kinds = [find_class(stored.task, Task)] if stored.task else _likely(stored)
    tasks = (_built(kind, stored) for kind in kinds)
    task = min(tasks, key=lambda task: len(task.state_dict().keys() ^ state))
    if any(t.dtype == torch.float64 for name, t in state.items() if name.endswith("g_pos")):
        task.double()
    task.load_state_dict(state)
    if not netlist:
        export(task.hardware(), given.output)
        return print(f"Saved in {given.output}")
    circuit, number = circuit_in(task), given.sample or 0
    input = _test_example(task, gather("test", [*sources, *given.flags]), number)
    export(circuit, given.output, input)
    settled = circuit.double().relax(input, solver=Solver(steps=10_000, tolerance=1e-7)).output
    if (settled - circuit(input)).abs().max() > 0.01 * max(float(settled.abs().max()), 1):
        warn(
            f"The run's {circuit.solver.steps} steps do not settle this circuit, so its scores are "
            "not those of the netlist. Raise model.solver.steps."
        )
    volts = " ".join(f"{v:.4f}" for v in settled[0].tolist())
    print(f"Saved in {given.output}, with test example {number}. Its outputs should be: {volts}")
    if circuit.layers[0].crossbar.analog:
        print("These have one draw of the read noise in them, which the netlist leaves out.")


def _paths_in(value: object, folders: bool) -> Iterator[Path]:
    """Yields the files that settings name. Folders count under `path`, or all with `folders`.

    Any other folder is `data.root`, which holds more than data, or is named like a value by chance.
    """
    if isinstance(value, dict):
        for key, item in value.items():
            group, _, name = str(key).rpartition(".")
            if group in ("", "data") or group.startswith("model"):
                yield from _paths_in(item, name == "path" or (folders and "model" not in group))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _paths_in(item, folders)
    elif isinstance(value, str) and value and not is_remote(value):
        path = local_path(value)
        if os.path.isfile(path) or (folders and os.path.isdir(path)):  # noqa: PTH112, PTH113
            yield path  # Path would have raised for a text that is too long for a name


def _test_example(task: Task, settings: Settings, number: int) -> Tensor:
    """Returns the test example with this number as a batch of one, scaled as in training."""
    check_number("--sample", number, 0)
    seen, data = 0, prepare(settings, "test").datamodule
    if not isinstance(task, SupervisedTask) or data is None:
        raise InputError(
            f"export cannot tell the inputs of a {type(task).__name__}. In Python, call "
            "export(model, path, input)."
        )
    for inputs, *_ in map(task.unpack, data.test_dataloader()):
        if number < seen + len(inputs):
            return inputs[number - seen][None]
        seen += len(inputs)
    raise InputError(f"--sample must be below {seen:,}, which is the number of test examples.")


def _likely(stored: Stored) -> list[type[Task]]:
    """Returns the built-in tasks that take the most of the checkpoint's arguments.

    A checkpoint of format 1 does not name its task, so the task has to be guessed.
    """
    kinds = {kind for kind, _ in TASKS.values()}
    unknown = {k: len(stored.arguments.keys() - signature(k).parameters.keys()) for k in kinds}
    return [kind for kind, count in unknown.items() if count == min(unknown.values())]


def _built(kind: type[Task], stored: Stored) -> Task:
    takes = signature(kind).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in takes.values())
    arguments = {name: value for name, value in stored.call.items() if takes_any or name in takes}
    # The run has said which settings have no effect.
    with without_imports(), warnings.catch_warnings(action="ignore", category=NoEffectWarning):
        return kind(**arguments)
