"""Declares the values that a setting may have, and checks each one that it is given.

A dataclass declares its fields with `setting`, and any other class lists them in `adjustable`.
Both hold for subclasses too, even where those give a field another default.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeVar

from memtorch_eqprop._errors import InputError, check_choice, check_number

Function = TypeVar("Function", bound=Callable[..., Any])
Check = Callable[[str, Any], None]  # takes the setting's name and value, and raises InputError


def per_class(function: Function) -> Function:
    """Like `functools.cache`, whose types do not take a class as an argument."""
    return functools.cache(function)  # type: ignore[return-value]


def anything(name: str, value: Any) -> None:
    """Accepts any value."""


def flag(name: str, value: Any, null: bool = False) -> None:
    if value not in (False, True) and not (null and value is None):
        wanted = "true, false or null" if null else "true or false"
        raise InputError(f"{name} must be {wanted}, not {value!r}.")


def number(*ends: float, unit: str = "", **kind: Any) -> Check:
    """Returns the check for a number. The other arguments are those of `check_number`."""
    unit = unit and f" ({unit})"
    return lambda name, value: check_number(name + unit, value, *ends, **kind)


def choice(*choices: str) -> Check:
    return functools.partial(check_choice, choices=choices)


def optional(check: Check) -> Check:
    """Returns a check that also accepts None."""
    return lambda name, value: None if value is None else check(name, value)


def setting(default: Any = dataclasses.MISSING, check: Check = anything, **marks: Any) -> Any:
    """Declares a field of a dataclass. If its default is None, that passes the check too.

    `marks` say what kind of field it is. `DeviceModel` explains those of a device.
    """
    check = optional(check) if default is None else check
    usual = {"check": check, "flawless": 0.0 if default is dataclasses.MISSING else type(default)()}
    return dataclasses.field(default=default, metadata=usual | marks)


@per_class
def marked(kind: type, mark: str) -> dict[str, Any]:
    """Returns the value of this mark for each field of the class that has it."""
    return {
        name: field.metadata[mark]
        for base in reversed(kind.__mro__)
        for name, field in vars(base).get("__dataclass_fields__", {}).items()
        if mark in field.metadata
    }


@per_class
def checks(kind: type) -> dict[str, Check]:
    """Returns the check for each setting of the class."""
    listed = (vars(base).get("adjustable", {}) for base in reversed(kind.__mro__))
    return marked(kind, "check") | {name: check for own in listed for name, check in own.items()}


@dataclasses.dataclass(frozen=True)
class CheckedFields:
    """Checks its fields. It is a dataclass itself, or LightningCLI would give them no flags."""

    def __post_init__(self) -> None:
        for name, check in checks(type(self)).items():
            check(name, getattr(self, name))


class Checked:
    """Checks its settings whenever they are set.

    Attributes:
        adjustable: The check for each argument that may also be assigned later.
    """

    adjustable: ClassVar[Mapping[str, Check]] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        checks(type(self)).get(name, anything)(name, value)
        super().__setattr__(name, value)
