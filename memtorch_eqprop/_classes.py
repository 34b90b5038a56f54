"""Users' classes by their dotted path, as configs, device files and checkpoints name them.

Only a file or flag that the user gives may import a class. A checkpoint can come from anyone, so a
class that it names must be there already.
"""

import importlib
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from memtorch_eqprop._errors import InputError

# The modules of public or pickled classes that have moved since a release.
_RELEASED_AS = {
    f"memtorch_eqprop.{new}": f"memtorch_eqprop.{old}"
    for old, new in {
        "crossbar.scheme": "crossbar.programming.base",
        "crossbar.controller": "crossbar.programming.controller",
        "crossbar.trains": "crossbar.programming.pulse_trains",
        "crossbar.transfer": "crossbar.programming.tiki_taka",
        "crossbar.write": "crossbar.programming.write",
        "crossbar.sensing": "crossbar.reading.path",
        "crossbar.prices": "crossbar.cost.prices",
        "crossbar.report": "crossbar.cost.usage",
        "crossbar.ledger": "crossbar.gradient_products",
    }.items()
}
_may_import = ContextVar("may_import", default=True)


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("memtorch_eqprop.")


def path_of(kind: type) -> str:
    """Returns the path under which a class is stored, which stays when its module moves."""
    return f"{_RELEASED_AS.get(kind.__module__, kind.__module__)}.{kind.__name__}"


def keep_released_paths() -> None:
    """Lets each module that has moved be imported, and unpickled, under its old name."""
    for new, old in _RELEASED_AS.items():
        package, _, name = old.rpartition(".")
        module = sys.modules.setdefault(old, importlib.import_module(new))
        setattr(sys.modules[package], name, module)


def is_reference(value: Any) -> bool:
    """Whether it has the form {class_path: ..., init_args: {...}}."""
    return isinstance(value, Mapping) and "class_path" in value


def unpack(reference: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """Returns the path and the arguments, which may stand under init_args or beside the path."""
    given = dict(reference)
    path, arguments = given.pop("class_path"), given.pop("init_args", None) or {}
    if not isinstance(path, str) or not isinstance(arguments, Mapping):
        raise InputError("Write class_path as module.Class, and init_args as 'name: value' lines.")
    return path, given | dict(arguments)


def find_class(path: str, base: type) -> Any:
    """Returns the subclass of `base` with this path or, failing that, the only one of its name."""
    module, _, name = path.rpartition(".")
    found = vars(sys.modules[module]).get(name) if module in sys.modules else None
    if found is None:
        alike = {kind for kind in _descendants(base) if kind.__name__ == name}
        if len(alike) != 1:
            raise InputError(f"The class {path} is not imported. Import it first.")
        (found,) = alike
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"{path} is no {base.__name__}. Name a subclass of that.")
    return found


@contextmanager
def without_imports() -> Iterator[None]:
    """Makes `import_class` only find classes, for the files that a checkpoint names."""
    token = _may_import.set(False)
    try:
        yield
    finally:
        _may_import.reset(token)


def import_class(path: str, base: type, folders: Iterable[Path] = ()) -> Any:
    """Like `find_class`, but first imports its module: from Python's path, or else from one of
    these folders or the working one."""
    if not _may_import.get():
        return find_class(path, base)
    module, _, name = path.rpartition(".")
    if not module or not all(part.isidentifier() for part in path.split(".")):
        raise InputError(f"'{path}' is no class_path. Write module.Class, for a file module.py.")
    for folder in (str(folder.absolute()) for folder in (*folders, Path())):
        if folder not in sys.path:
            sys.path.append(folder)
    if module not in sys.modules:  # threads may name a loaded class, and this is not safe for them
        importlib.invalidate_caches()
    try:
        getattr(importlib.import_module(module), name)
    except Exception as error:  # the user's file can raise anything
        missing = isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(
            f"{error.name}."
        )
        raise InputError(
            f"Cannot import {path}: {type(error).__name__}: {error}. "
            + ("Put its file beside the config or in this folder." if missing else "Correct that.")
        ) from None
    return find_class(path, base)


def _descendants(base: type) -> Iterator[type]:
    child: type
    for child in base.__subclasses__():
        yield child
        yield from _descendants(child)
