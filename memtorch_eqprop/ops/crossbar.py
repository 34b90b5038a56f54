"""Pulse programming."""

from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop.ops.library import fake, native, runs_natively
from memtorch_eqprop.ops.reference import crossbar as reference
from memtorch_eqprop.ops.settings import CrossbarState


def program(crossbar: CrossbarState, request: Tensor) -> None:
    """One write: turns a finite requested weight change into pulses."""
    if runs_natively(request, crossbar.g_pos, cuda=True):
        native.program(request.contiguous(), *crossbar.arguments())
    else:
        reference.program(crossbar, request)


@fake("program")
def _program(*_: Any) -> None:
    pass


def follow(crossbar: CrossbarState, weight: Tensor, baseline: Tensor) -> int:
    """Requests `weight - baseline`, and then sets both to what the devices hold. Native only: its
    reference is the general case of `Crossbar.follow`.

    Returns the number of writes: 0 if the two were equal, and -1 if the request was not finite.
    """
    return int(native.follow(weight, baseline, *crossbar.arguments()))


@fake("follow")
def _follow(weight: Tensor, *_: Any) -> Tensor:
    return weight.new_empty((), dtype=torch.int64)
