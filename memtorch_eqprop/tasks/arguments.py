"""Keeps a task's arguments as plain data, which a checkpoint can load with `weights_only=True`."""

import dataclasses
import functools
import inspect
import json
import os
from collections.abc import Callable
from typing import Any

from memtorch_eqprop._classes import path_of
from memtorch_eqprop.devices.presets import PRESETS
from memtorch_eqprop.devices.sources import as_memristor

KEY = "_arguments"


def recording(build: Callable[..., None]) -> Callable[..., None]:
    """Returns an `__init__` that also records its arguments on the task.

    The task gets a list with one entry for each `__init__`, from its own class to the base.
    """
    signature = inspect.signature(build)

    @functools.wraps(build)
    def init(task: Any, *args: Any, **kwargs: Any) -> None:
        bound = signature.bind(task, *args, **kwargs)
        bound.apply_defaults()
        given: dict[str, Any] = {}
        for name, value in list(bound.arguments.items())[1:]:
            kind = signature.parameters[name].kind
            if kind is not inspect.Parameter.VAR_POSITIONAL:
                given |= value if kind is inspect.Parameter.VAR_KEYWORD else {name: value}
        if is_file(given.get("memristor")):  # a checkpoint must not depend on that file
            given["memristor"] = as_memristor(given["memristor"])
        given = {name: plain(value) for name, value in given.items()}
        vars(task).setdefault(KEY, []).append({k: v for k, v in given.items() if _loads(v)})
        build(task, *args, **kwargs)

    return init


def is_file(value: Any) -> bool:
    """Returns whether the value names a file, and no preset."""
    return isinstance(value, str | os.PathLike) and value not in PRESETS and os.path.isfile(value)  # noqa: PTH113


def plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if inspect.isclass(value):
        return {"class_path": path_of(value)}
    if hasattr(value, "describe"):
        return value.describe()
    if dataclasses.is_dataclass(value):
        return dataclasses.asdict(value)  # type: ignore[arg-type]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _loads(value: Any) -> bool:
    """Returns whether the value is plain data, which a checkpoint can keep.

    Anything else, such as a module, must be given to `load_from_checkpoint` again.
    """
    try:
        json.dumps(value)
    except (TypeError, ValueError):
        return False
    return True
