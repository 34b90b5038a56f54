"""Builds an energy network for a task, from its name or a user's own class."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from memtorch_eqprop._classes import find_class, is_built_in, path_of, unpack
from memtorch_eqprop._errors import InputError, NoEffectWarning, check_choice, warn
from memtorch_eqprop.crossbar.programming.factory import as_programming
from memtorch_eqprop.crossbar.reading.settings import as_reading
from memtorch_eqprop.networks.base import EnergyNetwork
from memtorch_eqprop.networks.hopfield import HopfieldNetwork
from memtorch_eqprop.networks.solver import Solver
from memtorch_eqprop.nn.module import MemristiveModule

NETWORKS = {"resistive": "memtorch_eqprop.ResistiveNetwork"}
# What a task hands to a network, besides its sizes.
OPTIONS = tuple(inspect.signature(HopfieldNetwork).parameters)[1:]
_MEANINGS: dict[str, Any] = {"programming": as_programming, "reading": as_reading}
_MEANINGS["solver"] = lambda solver: solver or Solver()


def build_network(
    network: type | Mapping[str, Any] | str, sizes: Sequence[int], **options: Any
) -> EnergyNetwork:
    """Returns a network with these sizes, from input to output, and the options that it takes.

    `network` is a name, the class, or its `class_path` with any `init_args` of its own.
    """
    if isinstance(network, str):
        check_choice("network", network, NETWORKS)
        network = {"class_path": NETWORKS[network]}
    path, own = (path_of(network), {}) if isinstance(network, type) else unpack(network)
    kind: Any = network if isinstance(network, type) else find_class(path, EnergyNetwork)
    if not issubclass(kind, EnergyNetwork) or inspect.isabstract(kind):
        raise InputError(
            f"{path} is no EnergyNetwork with an energy. Name a subclass that has one."
        )
    parameters = inspect.signature(kind).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    if not (takes_any or "memristor" in parameters):
        raise InputError(
            f"{kind.__name__} would not run on the chosen device. Give it the argument memristor, "
            "and pass that on to its layers."
        )
    usual = inspect.signature(HopfieldNetwork).parameters
    for name in [] if takes_any else [name for name in options if name not in parameters]:
        meaning = _MEANINGS.get(name, lambda value: value)
        if meaning(options.pop(name)) != meaning(usual[name].default):
            message = f"model.{name} has no effect on {kind.__name__}, which has no such argument. "
            message += "Remove it." if is_built_in(kind) else "Add that."
            warn(NoEffectWarning(message, f"model.{name}"), stacklevel=2)
    return kind(list(sizes), **options | own)


def parameter_groups(network: nn.Module) -> list[list[nn.Parameter]]:
    """Returns the parameters of each memristive layer. Any others join those of the last."""
    groups = [list(m.parameters()) for m in network.modules() if isinstance(m, MemristiveModule)]
    if not groups:
        raise InputError(f"{type(network).__name__} has no memristive layer. Give it one.")
    grouped = {parameter for group in groups for parameter in group}
    groups[-1] += [parameter for parameter in network.parameters() if parameter not in grouped]
    return groups
