"""How a trial can end without a result, through no fault of its settings or its device."""

import errno
from enum import Enum
from typing import NamedTuple

from memtorch_eqprop._errors import NoMemoryError
from memtorch_eqprop._files import NO_ROOM


class Cause(Enum):
    """Why a trial died. Each value tells that to the user, with the remedy."""

    KILLED = "Its process died, perhaps for lack of memory. Try fewer --workers."
    MEMORY = "Its process died for lack of memory. Try fewer --workers, or a smaller network."
    DISK = "The disk of its temporary files is full. Make room there, or set TMPDIR to another."
    LOST = "Its worker was lost. Check the cluster."


class Death(NamedTuple):
    """A trial that was cut short. Unlike one that diverged, it says nothing about the device."""

    cause: Cause
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.cause.value} ({self.detail})" if self.detail else self.cause.value


def death_in(error: BaseException | None) -> Death | None:
    """Returns the lack of memory or disk space behind an error, or None if there is none."""
    while error is not None:
        number = error.errno if isinstance(error, OSError) else None
        if number in NO_ROOM:
            return Death(Cause.DISK)
        if number == errno.ENOMEM or isinstance(error, NoMemoryError | MemoryError):
            return Death(Cause.MEMORY)
        error = error.__cause__ or error.__context__
    return None
