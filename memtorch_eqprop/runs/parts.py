"""Makes a flag for each argument of a run's task, data, device, scheme and network."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.cli import LightningArgumentParser, LRSchedulerTypeTuple
from torch.optim import Optimizer

from memtorch_eqprop._classes import is_reference, path_of, unpack
from memtorch_eqprop._errors import InputError, check_choice
from memtorch_eqprop.crossbar import Programming, Reading, UpdateScheme
from memtorch_eqprop.crossbar.cost.prices import Prices, as_prices
from memtorch_eqprop.crossbar.programming.factory import as_programming
from memtorch_eqprop.crossbar.reading.settings import as_reading
from memtorch_eqprop.devices import DeviceModel, Memristor
from memtorch_eqprop.devices.sources import as_memristor
from memtorch_eqprop.learning.full_force import Teaching, as_teaching
from memtorch_eqprop.networks import EnergyNetwork, Solver
from memtorch_eqprop.networks.custom import OPTIONS
from memtorch_eqprop.networks.solver import as_solver
from memtorch_eqprop.runs.catalogue import TASKS
from memtorch_eqprop.runs.settings import Settings
from memtorch_eqprop.tasks import Task, arguments

# In Python these arguments also take a name. On the command line each of their fields is a flag.
_RECORDS = {
    "solver": Solver,
    "memristor": Memristor,
    "programming": Programming,
    "reading": Reading,
    "teaching": Teaching,
}
_MEANINGS: dict[str, Any] = {
    "solver": as_solver,
    "memristor": as_memristor,
    "programming": as_programming,
    "reading": as_reading,
    "teaching": as_teaching,
}
_BASES = {"memristor": DeviceModel, "programming": UpdateScheme, "network": EnergyNetwork}


class Parts:
    """The classes of a run.

    Attributes:
        task: The class of its task.
        data: The class of its data module, or None if the task has its own loaders.
        own: The user's classes among the task's arguments, by name.
        values: The settings by dotted name, with the task's own defaults.
    """

    def __init__(self, settings: Settings) -> None:
        check_choice("task", settings.task, TASKS)
        self.settings, (self.task, data) = settings, TASKS[settings.task]
        self.data: type[LightningDataModule] | None = data
        if task := settings.own_class("model", LightningModule):
            if not issubclass(task, Task):
                raise InputError(
                    f"{path_of(task)} cannot be saved and resumed as a run. Derive it from "
                    "memtorch_eqprop.tasks.Task, which is a LightningModule."
                )
            inherited = [
                d for kind, d in [(self.task, data), *TASKS.values()] if issubclass(task, kind)
            ]
            self.task, self.data = task, task.data_module or next(iter(inherited), None)
        self.data = settings.own_class("data", LightningDataModule) or self.data
        self.arguments = _arguments(self.task)
        found = {name: settings.own_class(f"model.{name}", base) for name, base in _BASES.items()}
        self.own = {name: kind for name, kind in found.items() if kind}
        if stray := [name for name in self.own if name not in self.arguments]:
            raise InputError(f"{self.task.__name__} takes no {stray[0]}. Remove model.{stray[0]}.")
        self.classes, self.values = dict(settings.classes), dict(settings.values)
        if "model" in self.classes:
            self._take_defaults()
        if self.data and "data" in self.classes:  # it need not take what a recipe has set
            kept = {f"data.{name}" for name in _arguments(self.data)} | settings.chosen()
            self.values = {
                k: v for k, v in self.values.items() if k in kept or not k.startswith("data.")
            }

    def _take_defaults(self) -> None:
        """Uses the default device and scheme of a user's task, unless the settings chose others."""
        stock = self.settings.defaulted("model.memristor.")
        unchosen = {
            "memristor": "model.memristor.g_min" in stock,
            "programming": "model.programming.policy" not in {*self.values, *self.settings.typed()},
        }
        if "memristor" not in self.arguments or self._default("memristor"):
            self.values = {key: value for key, value in self.values.items() if key not in stock}
        for name, free in unchosen.items():
            if not (free and name not in self.own and (default := self._default(name))):
                continue
            fields = arguments.plain(default)
            if is_reference(fields):
                self.own[name] = type(default)
                self.classes[f"model.{name}"], fields = unpack(fields)
            self.values = {f"model.{name}.{key}": v for key, v in fields.items()} | self.values

    def _default(self, name: str) -> Any:
        """Returns the task's default for one of the records, as an object, or None."""
        given = self.arguments.get(name)
        if given is None or given.default is given.empty or given.default is None:
            return None
        return _MEANINGS[name](given.default)

    def add_to(self, parser: LightningArgumentParser) -> None:
        if self.data:
            parser.add_lightning_class_args(self.data, "data")
        records = [name for name in _RECORDS if name in self.arguments]
        skip: set[Any] = {*records, *self.own, *self.task.from_data}
        parser.add_class_arguments(
            self.task, "model", skip=skip, instantiate=False, fail_untyped=False
        )
        for name in records:
            kind = self.own.get(name, _RECORDS[name])
            # The default device is already in `self.values`.
            default = None if name == "memristor" else self._default(name)
            default = default if type(default) is kind and dataclasses.is_dataclass(kind) else None
            parser.add_class_arguments(kind, f"model.{name}", default=default, fail_untyped=False)
        if network := self.own.get("network"):
            skip = {next(iter(inspect.signature(network).parameters), ""), "sizes", *OPTIONS}
            parser.add_class_arguments(
                network, "model.network", skip=skip, instantiate=False, fail_untyped=False
            )
        parser.add_class_arguments(Prices, "prices", default=as_prices(None))
        if self.task.takes_optimizer:
            parser.add_optimizer_args((Optimizer,))
            parser.add_lr_scheduler_args(LRSchedulerTypeTuple)

    def task_arguments(self, parsed: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the task's arguments, from those that the parser found.

        The parser leaves out a user's class that has no arguments, so this adds it.
        """
        given = dict(parsed)
        for name, kind in self.own.items():
            if name == "network":
                own = vars(given[name]) if name in given else {}
                given[name] = {"class_path": path_of(kind), "init_args": own}
            elif not isinstance(given.get(name), kind):
                given[name] = kind()
        return given

    def as_config(self, dumped: dict[str, Any]) -> dict[str, Any]:
        """Returns the parser's settings plus those without a flag, such as the classes' names."""
        settings = self.settings
        heading = {"task": settings.task, "name": settings.name}
        heading |= {"python_path": settings.folders if settings.classes else None}  # type: ignore[dict-item]
        config = {key: value for key, value in heading.items() if value} | dumped
        for part in sorted(self.classes, key=len, reverse=True):
            group, _, name = part.rpartition(".")
            owner: Any = config.setdefault(group, {}) if group else config
            owner[name] = {"class_path": self.classes[part], "init_args": owner.get(name) or {}}
        return config


def _arguments(task: type) -> dict[str, inspect.Parameter]:
    """Returns its constructor's arguments, with those that it passes on by **kwargs."""
    found: dict[str, inspect.Parameter] = {}
    for base in (base for base in task.__mro__ if "__init__" in vars(base)):
        parameters = inspect.signature(base).parameters
        found = dict(parameters) | found
        if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
            break
    return found
