"""Pulse programming, and reading conductances inside autograd."""

from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop.ops.library import fake, native, runs_natively
from memtorch_eqprop.ops.reference import crossbar as reference
from memtorch_eqprop.ops.settings import CrossbarState


def program(crossbar: CrossbarState, request: Tensor) -> None:
    """One write: turns a finite requested weight change into pulses."""
    if runs_natively(request, crossbar.g_pos):
        native.program(request.contiguous(), *crossbar.arguments())
    else:
        reference.program(crossbar, request)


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
