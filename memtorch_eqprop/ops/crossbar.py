"""Pulse programming, and reading conductances inside autograd."""

from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop.ops.library import fake, native, runs_natively
from memtorch_eqprop.ops.reference import crossbar as reference
from memtorch_eqprop.ops.settings import CrossbarState, numbers


def program(crossbar: CrossbarState, request: Tensor) -> None:
    """One write: turns a finite requested weight change into pulses."""
    c = crossbar
    if c.settings.ideal or not runs_natively(request, c.g_pos):
        reference.program(c, request)
    else:
        tensors = request.contiguous(), c.g_pos, c.g_neg, c.remainder, c.pulses
        native.program(*tensors, numbers(c.settings), c.seed, c.writes)


@fake("program")
def _program(*_: Any) -> None:
    pass


class ReadWeight(torch.autograd.Function):
    """Gives the weight that the devices hold, and hands its gradient to the parameter."""

    @staticmethod
    def forward(ctx: Any, parameter: Tensor, g_pos: Tensor, g_neg: Tensor, gain: float) -> Tensor:
        return (g_pos - g_neg).mul_(gain).to(parameter.dtype)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return gradient, None, None, None
