"""Keeps Python from waiting for a GPU.

Looking at the value of a GPU tensor waits for all the work that is queued there. So the values of
counters are remembered, and checks are put off until the end of a loop.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from memtorch_eqprop.ops.torch_internals import edits

_Check = tuple[Tensor, Callable[[], None]]
# By device, and not by thread, since a GPU's backward pass runs in a thread of its own.
_postponed: dict[torch.device, list[_Check]] = {}
_values = WeakTensorKeyDictionary()  # maps a counter on a GPU to its (version, value)


def known(counter: Tensor) -> int:
    """Returns `int(counter)`. On a GPU, it is fetched only if something else has changed it."""
    if counter.is_cpu or counter.is_inference():
        return int(counter)
    version, value = _values.get(counter, (None, 0))
    if version != edits(counter):
        _values[counter] = edits(counter), (value := int(counter))
    return int(value)


def advance(counter: Tensor, amount: int) -> None:
    """Adds to a counter in place, and remembers the new value for `known`."""
    if counter.is_cpu or counter.is_inference():
        counter.add_(amount)
        return
    value = known(counter) + amount
    _values[counter] = edits(counter.add_(amount)), value


def postponing(tensor: Tensor) -> bool:
    """Returns whether `postponed_checks` is open on the device that holds this tensor."""
    return tensor.device in _postponed


def if_true(flag: Tensor, action: Callable[[], None]) -> None:
    """Calls `action`, which warns or raises, if the flag is true.

    Inside `postponed_checks`, that happens at the end of the block. Otherwise it happens at once.
    """
    if (checks := _postponed.get(flag.device)) is not None:
        checks.append((flag, action))
    elif flag:
        action()


@contextmanager
def postponed_checks(device: torch.device) -> Iterator[None]:
    """Collects the flags of `if_true`, and fetches them together when the block ends.

    On the CPU it does nothing, since looking at a value there needs no wait.
    """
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
