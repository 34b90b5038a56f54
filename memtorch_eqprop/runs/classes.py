"""The parts of a run that can be a user's own class, and who may name one."""

import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

import yaml

from memtorch_eqprop._classes import is_reference
from memtorch_eqprop._errors import InputError
from memtorch_eqprop.crossbar.programming.factory import scheme_path
from memtorch_eqprop.networks.custom import NETWORKS
from memtorch_eqprop.runs.kinds import PARTS

_DOTTED = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)+")
_TRUSTED = ("lightning", "torch", "memtorch_eqprop")
# Lightning's parser imports what these name, even without the word class_path.
_IMPORTING = re.compile(
    r"trainer\.(callbacks|logger|plugins|profiler|strategy|accelerator)|optimizer|lr_scheduler"
    r"|model\.(reading|estimator)"
)
_TEXTS = ("dirpath", "filename", "monitor", "name", "save_dir", "version")  # of those classes


def as_reference(value: Any, part: str = "") -> Mapping[str, Any] | None:
    """Returns {class_path: ...} if the value names a class, and None otherwise.

    The value may be such a mapping, its YAML text, a dotted name or a built-in network's name.
    """
    if isinstance(value, str) and value.lstrip().startswith("{") and "class_path" in value:
        try:
            value = yaml.safe_load(value)
        except yaml.YAMLError:
            raise InputError(f"{value} is not valid YAML. Close its braces and quotes.") from None
    if part == "model.network" and isinstance(value, str) and value in NETWORKS:
        return {"class_path": NETWORKS[value]}
    if isinstance(value, str) and _DOTTED.fullmatch(value):
        return None if value.lower().endswith((".yaml", ".yml")) else {"class_path": value}
    return value if is_reference(value) else None


def named_scheme(value: Any) -> Any:
    """Returns {class_path, init_args} if the value names a built-in scheme, or else the value.

    The name may stand alone, or under `policy` among the scheme's arguments.
    """
    fields = dict(value) if isinstance(value, Mapping) else {"policy": value}
    path = scheme_path(fields.pop("policy", None))
    return {"class_path": path, "init_args": fields} if path else value


def scheme_for_policy(flags: list[str]) -> list[str]:
    """Returns the flags, with `--model.programming.policy SCHEME` changed to choose that scheme."""
    found = list(flags)
    for at, flag in enumerate(flags):
        key, equals, value = flag.partition("=")
        name = value if equals else "".join(flags[at + 1 : at + 2])
        if key == "--model.programming.policy" and scheme_path(name):
            found[at] = f"--model.programming{equals}{value}"
    return found


def take_from_flags(flags: list[str]) -> tuple[dict[str, Any], list[str]]:
    """Returns the classes that the flags name, by part of the run, and the other flags.

    An argument of such a class may be written with or without Lightning's `init_args`.
    """
    named, rest, pending = {}, [], list(flags)
    while pending:
        flag = pending.pop(0)
        key, equals, value = flag.partition("=")
        part = key.removeprefix("--").removesuffix(".class_path")
        value = value if equals else "".join(pending[:1])
        if key.startswith("--") and part in PARTS and (reference := as_reference(value, part)):
            named[part], pending = reference, pending[not equals :]
            continue
        if key.startswith("--") and part.startswith("model."):
            named.pop(part, None)  # a later plain value replaces the class
        for part in PARTS:
            flag = flag.replace(f"--{part}.init_args.", f"--{part}.")
        rest.append(flag)
    return named, rest


def named_in(key: str, value: Any) -> list[str]:
    """Returns the paths of the classes that a setting names, at any depth, but for `_TRUSTED`."""
    paths = _paths(value, bool(_IMPORTING.match(key)))
    return [path for path in paths if path.partition(".")[0] not in _TRUSTED]


def refuse_imports(key: str, value: Any, checkpoint: str) -> None:
    """Refuses a checkpoint's setting that names a class whose module would have to be imported.

    A checkpoint can come from anyone, and an import runs code.
    """
    for path in named_in(key, value):
        if path.rpartition(".")[0] not in sys.modules:
            raise InputError(
                f"{checkpoint} was trained with the class {path}, and a checkpoint may not import "
                "code. If you trust it, add --config with the config.yaml of its run."
            )


def _paths(value: Any, bare: bool, argument: bool = False) -> Iterator[str]:
    """Yields each class path within a value. With `bare`, a dotted name alone counts as one.

    An `argument` of such a class may be a function, and counts if there is a package of its name.
    """
    if isinstance(value, Mapping):
        for name, item in value.items():
            named = name == "class_path"
            yield from _paths(item, named or (bare and name not in _TEXTS), not named)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _paths(item, bare, argument)
    elif isinstance(value, str) and bare and _DOTTED.fullmatch(value):
        package = value.partition(".")[0]
        if not argument or package in sys.modules or find_spec(package):
            yield value
    elif isinstance(value, str) and (bare or "class_path" in value):
        with suppress(yaml.YAMLError):  # the parser reads any text as YAML
            if (parsed := yaml.safe_load(value)) != value:
                yield from _paths(parsed, bare, argument)
