"""The package's kinds of error and warning, and the commonest checks of input."""

import dataclasses
import difflib
import math
import numbers
import reprlib
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Record = TypeVar("Record")
_excused: ContextVar[Collection[str]] = ContextVar("excused", default=())


class InputError(ValueError):
    """A bad file, setting or tensor. The command line shows the message without a traceback."""


class NotFiniteError(InputError):
    """Training asked the devices for a change that holds NaN or infinity, so it has diverged."""


class NoMemoryError(InputError):
    """The network and its data do not fit in memory."""


class NoResultError(InputError):
    """A search was well posed, but too few of its trials gave a score."""


class MemtorchWarning(UserWarning):
    """Any warning of this package."""


class NoEffectWarning(MemtorchWarning):
    """A setting that changes nothing. `setting` is its name as the user gave it."""

    def __init__(self, message: str, setting: str = "") -> None:
        super().__init__(message)
        self.setting = setting


class NotLearningWarning(MemtorchWarning):
    """A run ended, but failed to learn."""


class IncompleteWarning(MemtorchWarning):
    """Some trials of a search died at every attempt."""


class FitWarning(MemtorchWarning):
    """A fitted device may not follow its measurements."""


@contextmanager
def excusing(settings: Collection[str]) -> Iterator[None]:
    """Leaves out each `NoEffectWarning` about these settings."""
    token = _excused.set(settings)
    try:
        yield
    finally:
        _excused.reset(token)


def warn(warning: str | MemtorchWarning, stacklevel: int = 1) -> None:
    """Like `warnings.warn`, with `MemtorchWarning` as the category of plain text."""
    if not (isinstance(warning, NoEffectWarning) and warning.setting in _excused.get()):
        warnings.warn(warning, MemtorchWarning, stacklevel + 1)


def suggest(word: object, choices: Iterable[str]) -> str:
    """Returns a sentence that offers the nearest choice, or else all of them."""
    choices = list(choices)
    near = difflib.get_close_matches(str(word), choices, n=1)
    return f"Did you mean '{near[0]}'?" if near else f"Choose from {', '.join(choices)}."


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        shown = reprlib.repr(value)
        raise InputError(f"Unknown {name} {shown}. {suggest(shown, choices)}")


def check_number(
    name: str,
    value: object,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    whole: bool = False,
    positive: bool = False,
) -> None:
    """Requires a finite number from `low` to `high`, both included."""
    if (
        isinstance(value, numbers.Integral if whole else numbers.Real)
        and not isinstance(value, bool)
        and abs(value) < 1e300  # type: ignore[operator]
        and low <= float(value) <= high
        and (not positive or float(value) > 0)
    ):
        return
    wanted = f"a {'positive' if positive else 'finite'} {'whole ' if whole else ''}number"
    if low > -math.inf:
        wanted = f"a {'whole ' if whole else ''}number " + (
            f"from {low:,} to {high:,}" if high < math.inf else f"of at least {low:,}"
        )
    elif high < math.inf:
        wanted += f" of at most {high:,}"
    raise InputError(f"{name} must be {wanted}, not {reprlib.repr(value)}.")


def check_format(what: str, version: object, newest: int) -> None:
    """Refuses stored data of a format version that this release does not know."""
    if version not in range(1, newest + 1):
        raise InputError(
            f"{what} has format {reprlib.repr(version)}, but this release reads formats up to "
            f"{newest}. Upgrade memtorch-eqprop."
        )


def as_record(name: str, kind: type[Record], value: Any) -> Record:
    """Returns an instance of the dataclass `kind`, from an instance or a mapping of its fields."""
    if isinstance(value, kind):
        return value
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a {kind.__name__}, not {value!r}.")
    for key in value:
        check_choice(f"{name} field", key, (f.name for f in dataclasses.fields(kind)))  # type: ignore[arg-type]
    return kind(**value)
