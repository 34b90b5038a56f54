"""Gathers a run's settings. A checkpoint's come first, then each --config, then the flags."""

import argparse
import filecmp
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from memtorch_eqprop._classes import import_class, is_reference, unpack
from memtorch_eqprop._errors import InputError, check_choice
from memtorch_eqprop.crossbar.cost.prices import as_prices
from memtorch_eqprop.devices.memristor import PARTIAL_SPREADS
from memtorch_eqprop.devices.presets import PRESETS
from memtorch_eqprop.devices.sources import as_memristor
from memtorch_eqprop.runs import classes
from memtorch_eqprop.runs.recipes import at_home, find_config, recipes
from memtorch_eqprop.runs.texts import read_config
from memtorch_eqprop.tasks.checkpoint import read_stored

_WORDS = ("model.memristor", "model.programming", "model.solver", "prices")  # one word for a group
_GROUPS = ("trainer", "data", "model", "model.reading", *_WORDS)
FILES = ("root", "path", "skeleton")  # the data settings that name a file or folder
_OF_ONE_FILE = ("data.sheet", "data.decimal", "data.header")  # how the file data.path is read
_PACKAGE = "memtorch_eqprop."  # this package's classes are found without searching a folder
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
    draw: bool = True  # whether a test saves its figures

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

    def update(self, group: dict[str, Any], source: str, prefix: str = "") -> None:
        for name, value in group.items():
            key = f"{prefix}{name}"
            if key == "task" and (reference := classes.as_reference(value)):
                self.update({"model": reference}, source)
            elif key in ("task", "name"):
                setattr(self, key, str(value))
            elif key == "python_path":
                if source != self.checkpoint:
                    self._look_in(*(value if isinstance(value, list) else [value]))
            elif key in _GROUPS or (key in classes.PARTS and classes.as_reference(value, key)):
                self.update(self._expand(key, value, source), source, f"{key}.")
            else:
                if key in (f"data.{name}" for name in FILES):
                    value = _beside(source, value)
                if key == "data.path":
                    self.change_file(value, source)
                self.values[key], self.sources[key] = value, source

    def change_file(self, path: Any, source: str) -> None:
        """Drops the settings that came with an earlier data.path, if `path` is another file."""
        before, origin = self.values.get("data.path"), self.sources.get("data.path")
        if not before or origin == source or _same_file(before, path):
            return
        for key in _OF_ONE_FILE:
            if self.sources.get(key) == origin and self.values[key] is not None:
                if origin != self.checkpoint and key not in self.typed():
                    warnings.warn(
                        f"{key} in {origin} describes {before}, and is not applied to {path}. "
                        f"If it holds there too, add --{key}.",
                        stacklevel=1,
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
        return import_class(self.classes[part], base, map(Path, self.folders))

    def _expand(self, key: str, value: Any, source: str) -> dict[str, Any]:
        """Returns a group's fields. A single word, such as a preset or a class, is expanded."""
        if key == "model.memristor" and _is_whole_device(value, source):
            value = self._device(value, source)
            self._choose(key, None, source)
        if key == "prices" and isinstance(value, str):
            return vars(as_prices(_beside(source, value)))
        if key == "model.programming":
            value = classes.named_scheme(value)
        if key in classes.PARTS and (reference := classes.as_reference(value, key)):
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

    def _device(self, value: Any, source: str) -> dict[str, Any]:
        if isinstance(value, str) and value not in PRESETS:
            if source == self.checkpoint:
                raise InputError(
                    f"{source} names the file {value} for its memristor. It is damaged."
                )
            value = str(at_home(_beside(source, value)))
        try:
            described = as_memristor(value).describe()
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        if is_reference(described) and not described["class_path"].startswith(_PACKAGE):
            self._look_in(Path(value).parent)
        return described

    def _choose(self, part: str, path: str | None, source: str) -> None:
        """Sets the class of a part of the run. None stands for the built-in class.

        A new class of device or scheme starts without the fields of the previous one, and so does
        a network that replaces a built-in one.
        """
        before = self.classes.get(part, "")
        built_in_network = part == "model.network" and before.startswith(_PACKAGE)
        if (part in _WORDS or built_in_network) and path != before:
            for key in [key for key in self.values if key.startswith(f"{part}.")]:
                del self.values[key], self.sources[key]
        self.classes.pop(part, None)
        self.values.pop(part, None)
        if path is not None:
            self.classes[part], self.sources[part] = path, source
            if source != self.checkpoint and not path.startswith(_PACKAGE):
                self._look_in(Path(source).parent)

    def _look_in(self, *folders: Any) -> None:
        found = (str(at_home(str(folder)).absolute()) for folder in folders)
        self.folders = list(dict.fromkeys([*self.folders, *found]))


def _is_whole_device(value: Any, source: str) -> bool:
    """Returns whether the value is a preset or a device file, either of which sets every field."""
    if isinstance(value, dict):
        return "preset" in value and not is_reference(value)
    return not classes.as_reference(value) or Path(_beside(source, value)).is_file()


def _same_file(first: Any, second: Any) -> bool:
    with suppress(OSError, ValueError):
        return filecmp.cmp(at_home(str(first)), at_home(str(second)), shallow=False)
    return bool(first == second)


def _flagged_path(flags: list[str]) -> str | None:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--data.path", dest="path", nargs="?")
    return parser.parse_known_args(flags)[0].path


def _beside(source: str, value: Any) -> Any:
    """Returns the path beside the config `source` if that file exists, or else the value."""
    if isinstance(value, str) and (Path(source).parent / value).exists():
        return str(Path(source).parent / value)
    return value


def gather(command: str, arguments: list[str]) -> Settings:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("-c", "--config", action="append", default=[])
    parser.add_argument("--ckpt_path")
    for group in _WORDS:
        parser.add_argument(f"--{group}")
    arguments = classes.scheme_for_policy(arguments)
    try:
        given, flags = parser.parse_known_args(arguments)
    except argparse.ArgumentError as error:
        raise InputError(f"{error}. Give it a value.") from None

    named, flags = classes.take_from_flags(flags)
    settings = Settings(flags=flags, checkpoint=given.ckpt_path or "")
    settings.update(_DEFAULTS, _BUILT_IN)
    resuming = command == "fit"
    if given.ckpt_path:
        stored = read_stored(at_home(given.ckpt_path), resuming)
        settings.trained_with, settings.data_states = stored.arguments, stored.data_states
        settings.trained_config = stored.config if resuming else {}
        settings.update(stored.config, given.ckpt_path)
    resumed = settings.name
    for config in given.config:
        file = find_config(config)
        # A checkpoint holds its own recipe already, along with the flags that changed it.
        if config != resumed:
            settings.name = settings.name or file.stem
            settings.update(read_config(file), str(file))
    if given.ckpt_path:  # after the configs, since a printed one says "ckpt_path: null"
        settings.values["ckpt_path"] = given.ckpt_path
    elif path := settings.values.get("ckpt_path"):
        stored = read_stored(at_home(str(path)), resuming)
        settings.trained_with, settings.data_states = stored.arguments, stored.data_states
        settings.trained_config = stored.config if resuming else {}
    if path := _flagged_path(flags):
        settings.change_file(path, "--data.path")
    if settings.task == "forecast" and "outputs" in settings.trained_with:
        # A checkpoint that does not name its channels still says how many there were.
        settings.data_states.setdefault("SeriesData", {"count": settings.trained_with["outputs"]})
    for part, reference in named.items():
        settings.update({part: reference}, f"--{part}")
    for group in _WORDS:
        if (word := getattr(given, group)) is not None:
            settings.update({group: word}, f"--{group}")
    if "model.memristor.spread" in settings.typed() and "model.memristor" not in settings.classes:
        settings.update(settings.following_spread(), "--model.memristor.spread", "model.memristor.")
    named_classes = {part: {"class_path": path} for part, path in settings.classes.items()}
    for key, value in (settings.values | named_classes).items():
        if settings.sources.get(key, _BUILT_IN) == given.ckpt_path and key not in settings.typed():
            classes.refuse_imports(key, value, given.ckpt_path)
    if not settings.name and "model" in settings.classes:
        settings.name = settings.classes["model"].rpartition(".")[2]

    if not {"-h", "--help", "--print_config"} & set(flags):
        if command != "fit" and not settings.values.get("ckpt_path"):
            raise InputError(f"{command} needs a trained network. Add --ckpt_path RUN/last.ckpt.")
        if not settings.name:
            raise InputError(f"Add --config with a YAML file or one of {', '.join(recipes())}.")
    return settings
