"""Relaxation of one recurrent layer, and the motion of coupled van der Pol oscillators."""

from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop.ops.kernels import Kernel
from memtorch_eqprop.ops.library import fake, native, runs_natively
from memtorch_eqprop.ops.reference import recurrent as reference
from memtorch_eqprop.ops.settings import Form, Settling, numbers

_KERNEL = Kernel("relaxation", cuda=True)


def relax_recurrent(
    form: Form,
    weight: Any,
    a: Tensor,
    b: Tensor,
    state: Tensor,
    nudge: float,
    settling: Settling,
) -> tuple[Tensor, Tensor]:
    """Takes Euler steps of `reference.velocity` in place. Returns the steps and residuals."""
    uses = [] if isinstance(weight, Tensor) else ["analog reads in a single layer"]
    if not _KERNEL.serves((), weight, a, b, state, uses=uses):
        return reference.relax_recurrent(form, weight, a, b, state, nudge, settling)
    constants = weight.contiguous(), a.contiguous(), b.contiguous()
    return native.relax_recurrent(form, *constants, state, nudge, numbers(settling))


@fake("relax_recurrent")
def _relax_recurrent(form: int, weight: Tensor, a: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return a.new_empty(a.shape[0], dtype=torch.int64), a.new_empty(a.shape[0])


@fake("descend")
def _descend(form: int, input: Tensor, *_: Any) -> tuple[Tensor, ...]:
    each = input.shape[:1]
    steps, finite = (input.new_empty(shape, dtype=torch.int64) for shape in ((2, *each), ()))
    return steps, input.new_empty(each), input.new_empty(each), finite


def oscillate(
    weight: Tensor, position: Tensor, velocity: Tensor, mu: float, steps: int, step_size: float
) -> None:
    """Takes Runge-Kutta steps of x'' = mu (1 - x^2) x' - x + weight x', in place."""
    run = native.oscillate if runs_natively(weight, position, velocity) else reference.oscillate
    run(weight.contiguous(), position, velocity, mu, steps, step_size)


@fake("oscillate")
def _oscillate(*_: Any) -> None:
    pass
