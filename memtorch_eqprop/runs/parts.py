"""Makes a flag for each argument of a run's task, its data and its parts."""

import dataclasses
import inspect
from collections.abc import Iterable, Mapping
from typing import Any

from jsonargparse import Namespace
from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.cli import LightningArgumentParser, LRSchedulerTypeTuple
from torch.optim import Optimizer

from memtorch_eqprop._classes import is_reference, path_of, unpack
from memtorch_eqprop._errors import InputError, check_choice
from memtorch_eqprop.crossbar.cost.prices import Prices, as_prices
from memtorch_eqprop.runs.catalogue import TASKS
from memtorch_eqprop.runs.kinds import KINDS
from memtorch_eqprop.runs.settings import Settings
from memtorch_eqprop.tasks import Task, arguments


class Parts:
    """The classes of a run.

    Attributes:
        task: The class of its task.
        data: The class of its data module, or None if the task has its own loaders.
        groups: The class of each part whose own arguments are flags, by its key in `KINDS`.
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
        self.classes, self.values = dict(settings.classes), dict(settings.values)
        self.groups: dict[str, Any] = {}
        for key, kind in KINDS.items():
            own, name = kind.base and settings.own_class(key, kind.base), key.split(".")[1]
            if own and name not in self.arguments:
                raise InputError(f"{self.task.__name__} takes no {name}. Remove {key}.")
            if name in self.arguments and (own or kind.usual):
                self.groups[key] = own or kind.usual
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
            "model.memristor": "model.memristor.g_min" in stock,
            "model.programming": "model.programming.policy" not in dict(self.settings.items()),
        }
        if "memristor" not in self.arguments or self._default("model.memristor"):
            self.values = {key: value for key, value in self.values.items() if key not in stock}
        for key, free in unchosen.items():
            if not (free and key not in self.classes and (default := self._default(key))):
                continue
            fields = arguments.plain(default)
            if is_reference(fields):
                self.groups[key] = type(default)
                self.classes[key], fields = unpack(fields)
            self.values = {f"{key}.{name}": v for name, v in fields.items()} | self.values

    def _default(self, key: str) -> Any:
        """Returns the task's default for a part, as an object, or None."""
        given, read = self.arguments.get(key.removeprefix("model.")), KINDS[key].read
        if not (given and read) or given.default is given.empty or given.default is None:
            return None
        return read(given.default)

    def add_to(self, parser: LightningArgumentParser) -> None:
        if self.data:
            parser.add_lightning_class_args(self.data, "data")
        loosely: dict[str, Any] = {"instantiate": False, "fail_untyped": False}
        skip = {*_within("model", self.groups), *self.task.from_data}
        parser.add_class_arguments(self.task, "model", skip=skip, **loosely)
        given = dict(self.settings.items())
        for key, kind in self.groups.items():
            skip = set(_within(key, KINDS))
            if supplied := KINDS[key].supplied:
                skip |= {next(iter(inspect.signature(kind).parameters), ""), *supplied}
            # The default device is already in `self.values`.
            default = None if key == "model.memristor" else self._default(key)
            default = default if type(default) is kind and dataclasses.is_dataclass(kind) else None
            fields = default and {k: v for k, v in vars(default).items() if k not in skip}
            parser.add_class_arguments(kind, key, skip=skip, default=fields, **loosely)
            # A part within a part has a flag only if it is used, so other runs' configs lack it.
            for name in _within(key, KINDS.keys() - self.groups.keys()):
                own = default and arguments.plain(default).get(name)
                if own or f"{key}.{name}" in given:
                    parser.add_argument(
                        f"--{key}.{name}", type=list[dict] | dict | None, default=own
                    )
        parser.add_class_arguments(Prices, "prices", default=as_prices(None))
        if self.task.takes_optimizer:
            parser.add_optimizer_args((Optimizer,))
            parser.add_lr_scheduler_args(LRSchedulerTypeTuple)

    def task_arguments(self, parsed: Mapping[str, Any], owner: str = "model") -> dict[str, Any]:
        """Returns the arguments of the task or of a part, with their own parts built."""
        given = dict(parsed)
        for name in _within(owner, self.groups):
            kind = self.groups[key := f"{owner}.{name}"]
            # The parser leaves out a class that has no arguments.
            own = self.task_arguments(vars(given.get(name, Namespace())), key)
            reference = {"class_path": path_of(kind), "init_args": own}
            given[name] = reference if KINDS[key].supplied else kind(**own)
        return given

    def as_config(self, dumped: dict[str, Any]) -> dict[str, Any]:
        """Returns the parser's settings plus those without a flag, such as the classes' names."""
        settings = self.settings
        heading = {"task": settings.task, "name": settings.name, "python_path": settings.folders}
        config = {key: value for key, value in heading.items() if value} | dumped
        for part in sorted(self.classes, key=len, reverse=True):
            *groups, name = part.split(".")
            owner: Any = config
            for group in groups:
                owner = owner.setdefault(group, {})
            owner[name] = {"class_path": self.classes[part], "init_args": owner.get(name) or {}}
        return config


def _within(owner: str, keys: Iterable[str]) -> list[str]:
    """Returns the last names of the keys that lie directly below `owner`."""
    return [key.rpartition(".")[2] for key in keys if key.rpartition(".")[0] == owner]


def _arguments(task: type) -> dict[str, inspect.Parameter]:
    """Returns its constructor's arguments, with those that it passes on by **kwargs."""
    found: dict[str, inspect.Parameter] = {}
    for base in (base for base in task.__mro__ if "__init__" in vars(base)):
        parameters = inspect.signature(base).parameters
        found = dict(parameters) | found
        if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
            break
    return found
