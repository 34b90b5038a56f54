"""Gathers a run's settings. A checkpoint's come first, then each --config, then the flags."""

import argparse
import filecmp
import os
from collections.abc import Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from memtorch_eqprop._classes import (
    import_class,
    is_built_in,
    is_reference,
    path_of,
    unpack,
    without_imports,
)
from memtorch_eqprop._errors import InputError, check_choice, warn
from memtorch_eqprop._files import local_path
from memtorch_eqprop.crossbar.cost.prices import as_prices
from memtorch_eqprop.devices.memristor import PARTIAL_SPREADS
from memtorch_eqprop.devices.presets import PRESETS
from memtorch_eqprop.devices.sources import as_memristor
from memtorch_eqprop.runs import classes
from memtorch_eqprop.runs.kinds import PARTS
from memtorch_eqprop.runs.parser import as_text
from memtorch_eqprop.runs.recipes import find_config, recipes
from memtorch_eqprop.runs.texts import read_config
from memtorch_eqprop.tasks.arguments import plain
from memtorch_eqprop.tasks.checkpoint import read_stored

_WORDS = ("model.memristor", "model.programming", "model.solver", "prices")  # one word for a group
_SECTIONS = ("trainer", "data", "model")
_GROUPS = (*_SECTIONS, "model.reading", *_WORDS)
FILES = ("root", "path", "skeleton")  # the data settings that name a file or folder
_OF_ONE_FILE = ("data.sheet", "data.decimal", "data.header")  # how the file data.path is read
_PACKAGE = "memtorch_eqprop."  # this package's classes are found without searching a folder
BUILD = "build"  # the key in `objects` of a function that stands in place of a task
_BUILT_IN = "the defaults"
_DEFAULTS = {
    "seed_everything": 0,
    "trainer": {"accelerator": "cpu", "devices": 1, "default_root_dir": "runs", "max_epochs": 1},
    "model": {"memristor": "tbfe"},
}


@dataclass
class Settings:
    """Settings by dotted name, with where each came from, and the flags that go on top."""

    task: str = "classifier"
    name: str = ""  # of the recipe or file, and so of the folder of runs
    values: dict[str, Any] = field(default_factory=dict)
    sources: dict[str, str] = field(default_factory=dict)
    flags: list[str] = field(default_factory=list)
    trained_with: dict[str, Any] = field(default_factory=dict)  # the arguments in the checkpoint
    data_states: dict[str, Any] = field(default_factory=dict)  # as the checkpoint has them
    trained_config: dict[str, Any] = field(default_factory=dict)  # of a checkpoint that is resumed
    checkpoint: str = ""  # the one that the first settings come from
    classes: dict[str, str] = field(default_factory=dict)  # the user's own, by part of the run
    folders: list[str] = field(default_factory=list)  # in which their modules are looked for
    configs: list[Path] = field(default_factory=list)  # the files that have been read
    draw: bool = True  # whether a test saves its figures
    objects: dict[str, Any] = field(default_factory=dict)  # given in Python; a class by its path
    devices: dict[str, Any] = field(default_factory=dict)  # by file, so that each is read once

    def copy(self) -> "Settings":
        """Returns settings that can be changed by themselves, and share only `devices`."""
        own = ("values", "sources", "flags", "classes", "objects")
        return replace(self, **{name: getattr(self, name).copy() for name in own})

    def items(self) -> Iterator[tuple[str, Any]]:
        """Yields the name and value of every setting. A later one overrides an earlier one."""
        yield from self.values.items()
        yield from ((part, {"class_path": path}) for part, path in self.classes.items())
        for flag, following in pairwise([*self.flags, ""]):
            if flag.startswith("--"):
                key, equals, value = flag[2:].partition("=")
                yield key, value if equals else following

    def typed(self) -> list[str]:
        """Returns the settings that the flags name."""
        return [flag[2:].partition("=")[0] for flag in self.flags if flag.startswith("--")]

    def defaulted(self, group: str) -> list[str]:
        """Returns the settings of a group that no recipe, file or checkpoint has given."""
        return [
            k for k, source in self.sources.items() if source == _BUILT_IN and k.startswith(group)
        ]

    def chosen(self) -> set[str]:
        """Returns the settings from the user's flags and files, not a recipe or checkpoint."""
        inherited = {_BUILT_IN, self.values.get("ckpt_path"), *map(str, recipes().values())}
        own = {key for key, source in self.sources.items() if source not in inherited}
        return own | set(self.typed())

    def update(self, group: Mapping[str, Any], source: str, prefix: str = "") -> None:
        for name, value in group.items():
            key = f"{prefix}{name}"
            if key == "task" and (reference := classes.as_reference(value)):
                self.update({"model": reference}, source)
            elif key in ("task", "name"):
                setattr(self, key, str(value))
            elif key == "python_path":
                if source != self.checkpoint:
                    self._look_in(*(value if isinstance(value, list) else [value]))
            elif key in _GROUPS or (key in PARTS and classes.as_reference(value, key)):
                self.update(self._expand(key, value, source), source, f"{key}.")
            else:
                if key in (f"data.{name}" for name in FILES):
                    value = _beside(source, value)
                if key == "data.path":
                    self.change_file(value, source)
                if key in self.classes:
                    self._choose(key, None, source)
                value = self._held(key, value, source)
                if source != self.checkpoint and classes.named_in(key, value):
                    self._look_in(Path(source).parent)
                self.values[key], self.sources[key] = value, source

    def change(self, changes: Mapping[str, Any]) -> None:
        """Sets these settings as flags would. A value may also be a device, scheme or class."""
        flags = []
        for key, given in changes.items():
            value = plain(given)
            for each in given if isinstance(given, list | tuple) else [given]:
                kind = each if isinstance(each, type) else type(each)
                if is_reference(plain(each)) and not (
                    isinstance(each, Mapping) or is_built_in(kind)
                ):
                    self.objects[path_of(kind)] = kind
            if key in _SECTIONS and isinstance(value, Mapping) and not is_reference(value):
                self.change({f"{key}.{name}": each for name, each in given.items()})
            elif isinstance(value, Mapping) and key in (*_GROUPS, *PARTS):
                if key not in _SECTIONS and not isinstance(given, Mapping):  # it has every field
                    self._clear(key)
                self.update({key: value}, f"--{key}")
            else:
                flags.append(f"--{key}={as_text(value)}")
        self.add_flags(flags)

    def add_flags(self, arguments: list[str]) -> None:
        """Takes in the flags that choose a class or a whole group, and keeps the others on top."""
        words, flags = _take(classes.scheme_for_policy(arguments), *_WORDS)
        named, flags = classes.take_from_flags(flags)
        for at, flag in enumerate(flags):
            key, equals, value = flag.partition("=")
            if not flag.startswith("--"):  # it is the value of the flag before
                key, equals, value = flags[at - 1], "", flag
            if (held := self._held(key[2:], value, key)) is not value:
                flags[at] = f"{key}={as_text(held)}" if equals else as_text(held)
        self.flags += flags
        for key, value in Settings(flags=flags).items():
            if key == "data.path" and value:
                self.change_file(value, "--data.path")
            elif key in self.classes and key not in _SECTIONS:
                self._choose(key, None, f"--{key}")
        for key, value in (*named.items(), *((key, given[-1]) for key, given in words.items())):
            self.update({key: value}, f"--{key}")
        if "model.memristor.spread" in self.typed() and "model.memristor" not in self.classes:
            self.update(self.following_spread(), "--model.memristor.spread", "model.memristor.")

    def change_file(self, path: Any, source: str) -> None:
        """Drops the settings that came with an earlier data.path, if `path` is another file."""
        before, origin = self.values.get("data.path"), self.sources.get("data.path")
        if not before or origin == source or _same_file(before, path):
            return
        for key in _OF_ONE_FILE:
            if self.sources.get(key) == origin and self.values[key] is not None:
                if origin != self.checkpoint and key not in self.typed():
                    warn(
                        f"{key} in {origin} describes {before}, and is not applied to {path}. "
                        f"If it holds there too, add --{key}."
                    )
                del self.values[key], self.sources[key]

    def following_spread(self) -> dict[str, None]:
        """Returns the changes that unset a fitted device's separate spreads.

        Those spreads would otherwise override a `spread` that a later file or flag gives.
        """
        return {name: None for name in PARTIAL_SPREADS if f"model.memristor.{name}" in self.values}

    def own_class(self, part: str, base: type) -> Any:
        """Returns the user's class for this part of the run, or None if it is the built-in one."""
        if part not in self.classes:
            return None
        return self.find(self.classes[part], base)

    def import_classes(self) -> None:
        """Imports the user's classes within the model's settings, such as a stage of a read."""
        for key, value in self.items():
            for path in classes.named_in(key, value) if key.startswith("model.") else ():
                self.find(path)

    def find(self, path: str, base: type = object) -> Any:
        if path in self.objects and issubclass(self.objects[path], base):
            return self.objects[path]
        return import_class(path, base, map(Path, self.folders))

    def _expand(self, key: str, value: Any, source: str) -> dict[str, Any]:
        """Returns a group's fields. A single word, such as a preset or a class, is expanded."""
        if key == "model.memristor" and _is_whole_device(value, source):
            if source == self.checkpoint and isinstance(value, str) and value not in PRESETS:
                raise InputError(
                    f"{source} names the file {value} for its memristor. It is damaged."
                )
            value = self._device(value, source)
            self._choose(key, None, source)
        if key == "prices" and isinstance(value, str):
            return vars(as_prices(_beside(source, value)))
        if key == "model.programming":
            value = classes.named_scheme(value)
        if key in PARTS and (reference := classes.as_reference(value, key)):
            path, fields = unpack(reference)
            self._choose(key, path, source)
            if key == "model.memristor" and "preset" in fields:
                check_choice("memristor preset", fields["preset"], PRESETS)
                fields = PRESETS[fields.pop("preset")] | fields
            return fields
        if key == "model.memristor" and "spread" in value and key not in self.classes:
            return self.following_spread() | value
        if (
            key == "model.programming"
            and key in self.classes
            and isinstance(value, dict)
            and "policy" in value
        ):
            self._choose(key, None, source)
        if isinstance(value, str) and key in ("model.programming", "model.solver"):
            if key in self.classes:
                self._choose(key, None, source)
            return {"policy" if key == "model.programming" else "method": value}
        if not isinstance(value, dict | None):
            raise InputError(f"{source}: '{key}' must hold indented 'name: value' lines.")
        return value or {}

    def _held(self, key: str, value: Any, source: str) -> Any:
        """Returns the device itself for a setting such as fast_memristor that names a file."""
        if not (key.endswith("_memristor") and isinstance(value, str)) or value in PRESETS:
            return value
        if source == self.checkpoint:  # its arguments have the device as it was then
            *groups, name = key.split(".")[1:]
            with suppress(LookupError, TypeError, AttributeError):
                return dict(self.trained_with[groups[0]]["init_args"][name].items())
        is_file = value in self.devices or os.path.isfile(local_path(_beside(source, value)))  # noqa: PTH113
        return self._device(value, source) if is_file else value

    def _device(self, value: Any, source: str) -> dict[str, Any]:
        file = ""
        if isinstance(value, str) and value not in PRESETS:
            value = file = str(local_path(_beside(source, value)))
        try:
            with without_imports() if source == self.checkpoint else nullcontext():
                described = self.devices.get(file) or as_memristor(value).describe()
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        if file:
            self.devices[file] = described
            if source != self.checkpoint and classes.named_in("", described):
                self._look_in(Path(file).parent)
        return described

    def _choose(self, part: str, path: str | None, source: str) -> None:
        """Sets the class of a part of the run. None stands for the built-in class.

        A new class starts without the fields of the previous one. The user's tasks, data modules
        and networks are the exception, as one of those often derives from another.
        """
        before = self.classes.get(part, "")
        own_network = part == "model.network" and path and not before.startswith(_PACKAGE)
        replaced = before and part not in _SECTIONS and not own_network
        if (part in _WORDS or replaced) and path != before:
            self._clear(part)
        self.classes.pop(part, None)
        self.values.pop(part, None)
        if path is not None:
            self.classes[part], self.sources[part] = path, source
            if source != self.checkpoint and not path.startswith(_PACKAGE):
                self._look_in(Path(source).parent)

    def _clear(self, group: str) -> None:
        for held in (self.values, self.classes, self.sources):
            for key in [key for key in held if key.startswith(f"{group}.")]:
                del held[key]

    def _look_in(self, *folders: Any) -> None:
        found = (str(local_path(str(folder)).absolute()) for folder in folders)
        self.folders = list(dict.fromkeys([*self.folders, *found]))


def _is_whole_device(value: Any, source: str) -> bool:
    """Returns whether the value is a preset or a device file, either of which sets every field."""
    if isinstance(value, dict):
        return "preset" in value and not is_reference(value)
    return not classes.as_reference(value) or Path(_beside(source, value)).is_file()


def _same_file(first: Any, second: Any) -> bool:
    with suppress(OSError, ValueError):
        return filecmp.cmp(local_path(str(first)), local_path(str(second)), shallow=False)
    return bool(first == second)


def _take(arguments: list[str], *keys: str) -> tuple[dict[str, list[str]], list[str]]:
    """Returns the values of those of these flags that are given, and the other arguments."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    for key in keys:
        short = ["-c"] if key == "config" else []
        parser.add_argument(*short, f"--{key}", action="append")
    try:
        given, rest = parser.parse_known_args(arguments)
    except argparse.ArgumentError as error:
        raise InputError(f"{error}. Give it a value.") from None
    return {key: values for key, values in vars(given).items() if values}, rest


def _beside(source: str, value: Any) -> Any:
    """Returns the path beside the config `source` if that file exists, or else the value."""
    if isinstance(value, str) and (Path(source).parent / value).exists():
        return str(Path(source).parent / value)
    return value


def gather(
    command: str,
    arguments: list[str],
    changes: Mapping[str, Any] | None = None,
    objects: Mapping[str, Any] | None = None,
    configs: Mapping[str, Mapping[str, Any]] | None = None,
) -> Settings:
    """Returns the settings in a command's arguments, and in what a Python caller adds.

    `changes` go on top of the flags. `configs` stand for the files of their names, and come first.
    """
    given, flags = _take(arguments, "config", "ckpt_path")
    checkpoint = given.get("ckpt_path", [""])[-1]
    settings = Settings(checkpoint=checkpoint, flags=flags)  # `change_file` asks what is typed
    settings.objects |= objects or {}
    settings.update(_DEFAULTS, _BUILT_IN)

    def open_checkpoint(path: str) -> dict[str, Any]:
        stored = read_stored(local_path(path), command == "fit")
        settings.trained_with, settings.data_states = stored.arguments, stored.data_states
        settings.trained_config = stored.config if command == "fit" else {}
        return stored.config

    if checkpoint:
        settings.update(open_checkpoint(checkpoint), checkpoint)
    resumed = settings.name
    for source, content in (configs or {}).items():
        settings.name = Path(source).stem
        settings.update(content, source)
    for config in given.get("config", []):
        settings.configs.append(file := find_config(config))
        # A checkpoint holds its own recipe already, along with the flags that changed it.
        if config != resumed:
            settings.name = settings.name or file.stem
            settings.update(read_config(file), str(file))
    if checkpoint:  # after the configs, since a printed one says "ckpt_path: null"
        settings.values["ckpt_path"] = checkpoint
    elif path := settings.values.get("ckpt_path"):
        open_checkpoint(str(path))
    if settings.task == "forecast" and "outputs" in settings.trained_with:
        # A checkpoint that does not name its channels still says how many there were.
        settings.data_states.setdefault("SeriesData", {"count": settings.trained_with["outputs"]})
    settings.flags = []
    settings.add_flags(flags)
    settings.change(changes or {})
    for key, value in settings.items():
        if settings.sources.get(key) == checkpoint and key not in settings.typed():
            classes.refuse_imports(key, value, checkpoint)
    if not settings.name and "model" in settings.classes:
        settings.name = settings.classes["model"].rpartition(".")[2]

    if not {"-h", "--help", "--print_config"} & set(flags):
        if command != "fit" and not settings.values.get("ckpt_path"):
            raise InputError(f"{command} needs a trained network. Add --ckpt_path RUN/last.ckpt.")
        if not settings.name and BUILD not in settings.objects:
            raise InputError(f"Add --config with a YAML file or one of {', '.join(recipes())}.")
    return settings
