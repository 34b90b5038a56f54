"""The warning for a setting that cannot act, which data modules, tasks and runs all give."""

import inspect
from collections.abc import Callable
from typing import Any

from memtorch_eqprop._errors import NoEffectWarning, warn


def warn_idle(key: str, reason: str) -> None:
    """Warns "KEY has no effect REASON". The reason should end by saying what to do."""
    warn(NoEffectWarning(f"{key} has no effect {reason}", key), stacklevel=3)


def warn_if_set(owner: Callable[..., Any], group: str, reason: str, **arguments: Any) -> None:
    """Warns of each of these unused arguments of `owner` that is not at its default."""
    parameters = inspect.signature(owner).parameters
    for name, value in arguments.items():
        default = parameters[name].default  # a task stores a dataclass as a dict of its fields
        if value != default and value != getattr(default, "__dict__", default):
            warn_idle(f"{group}.{name}", reason)
