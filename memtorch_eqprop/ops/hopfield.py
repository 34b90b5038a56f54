"""Relaxation of a layered Hopfield network, alone or fused with its training."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop.ops.library import fake, native, runs_natively
from memtorch_eqprop.ops.reference import hopfield as reference
from memtorch_eqprop.ops.settings import (
    CrossbarState,
    Dynamics,
    Matrix,
    ReadSettings,
    joined,
    numbers,
)

_CUDA_LAYERS = 64  # as many as fit the parameters of a launch


def project(input: Tensor, weight: Any, bias: Tensor) -> Tensor:
    """Returns `input @ weight.T + bias`, of shape (batch, outputs).

    The kernel skips zero inputs, and its result does not depend on the number of threads.
    """
    if not runs_natively(input, weight, bias):
        return input @ weight.T + bias
    return native.project(input.contiguous(), weight.contiguous(), bias.contiguous())


@fake("project")
def _project(input: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    return input.new_empty(input.shape[0], weight.shape[0])


def relax(
    drive: Tensor,
    weights: Sequence[Matrix],
    biases: Sequence[Tensor],
    states: Sequence[Tensor],
    target: Tensor | None,
    nudge: float,
    dynamics: Dynamics,
) -> tuple[Tensor, Tensor]:
    """Relaxes `states` in place, and returns each sample's steps and residual.

    `drive` is the input's current into the first of the states; `weights` and `biases` lead into
    the others. A `target` adds nudge / 2 * |output - target|^2 to the energy.
    """
    if not runs_natively(drive, *weights, *states, cuda=len(states) <= _CUDA_LAYERS):
        return reference.relax(drive, weights, biases, states, target, nudge, dynamics)
    target = None if target is None else target.contiguous()
    return native.relax(drive, weights, biases, states, target, nudge, numbers(dynamics))


@fake("relax")
def _relax(drive: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return drive.new_empty(drive.shape[0], dtype=torch.int64), drive.new_empty(drive.shape[0])


def train_eqprop(
    input: Tensor,
    target: Tensor,
    nudges: Tensor,
    batch_size: int,
    crossbars: Sequence[CrossbarState],
    biases: Sequence[Tensor],
    rates: Sequence[float],
    centred: bool,
    free: Dynamics,
    nudged: Dynamics,
    readings: Sequence[ReadSettings],
    reads: Sequence[int],
) -> tuple[Tensor, Tensor, Tensor, Tensor, int]:
    """EqProp and SGD on consecutive minibatches, with one nudge and one write for each.

    `readings` is empty if all reads are exact, and `reads` counts those of each crossbar so far.
    Returns each sample's free output and residual, its steps (2, samples) in the free and in the
    nudged phases, the joules of each crossbar's reads, and the layer at which a request that was
    not finite stopped the training, or -1. Its definition is the loop in learning/training.py.
    """
    output, residual, steps, joules, failed = native.train_eqprop(
        input.contiguous(),
        target.contiguous(),
        nudges.float(),
        batch_size,
        *joined(crossbars),
        biases,
        rates,
        centred,
        numbers(free),
        numbers(nudged),
        numbers(*readings),
        reads,
    )
    return output, residual, steps, joules, int(failed)


@fake("train_eqprop")
def _train_eqprop(input: Tensor, target: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    failed = input.new_empty((), dtype=torch.int64)
    return (
        torch.empty_like(target),
        input.new_empty(input.shape[0]),
        failed.new_empty(2, input.shape[0]),
        input.new_empty(len(rest[-1]), dtype=torch.float64),
        failed,
    )
