"""Keeps the host from waiting for a GPU, as it must whenever it looks at a tensor's value."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

_Check = tuple[Tensor, Callable[[], None]]
# By device, and not by thread, since a GPU's backward pass runs in a thread of its own.
_postponed: dict[torch.device, list[_Check]] = {}
_values = WeakTensorKeyDictionary()  # of counters on a GPU, with the version that had that value


def known(counter: Tensor) -> int:
    """Returns `int(counter)`. On a GPU, it is fetched only if something else has changed it."""
    if counter.is_cpu or counter.is_inference():
        return int(counter)
    version, value = _values.get(counter, (None, 0))
    if version != counter._version:
        _values[counter] = counter._version, (value := int(counter))
    return int(value)


def advance(counter: Tensor, amount: int) -> None:
    """Adds to a counter, and keeps it `known`."""
    if counter.is_cpu or counter.is_inference():
        counter.add_(amount)
        return
    value = known(counter) + amount
    _values[counter] = counter.add_(amount)._version, value


def postponing(tensor: Tensor) -> bool:
    return tensor.device in _postponed


def if_true(flag: Tensor, action: Callable[[], None]) -> None:
    """Warns or raises if the flag is true: at once, or else at the end of `postponed_checks`."""
    if (checks := _postponed.get(flag.device)) is not None:
        checks.append((flag, action))
    elif flag:
        action()


@contextmanager
def postponed_checks(device: torch.device) -> Iterator[None]:
    """On any device but the CPU, all of the flags of `if_true` are fetched together afterwards."""
    if device.type == "cpu" or device in _postponed:
        yield
        return
    checks = _postponed[device] = []
    try:
        yield
    finally:
        del _postponed[device]
    flags = torch.stack([flag for flag, _ in checks]).tolist() if checks else []
    for flag, (_, action) in zip(flags, checks, strict=True):
        if flag:
            action()
