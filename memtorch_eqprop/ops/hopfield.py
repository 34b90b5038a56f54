"""Relaxation of a stack of layers: a Hopfield network, or a resistive one."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop.ops.kernels import Kernel
from memtorch_eqprop.ops.library import fake, native, runs_natively
from memtorch_eqprop.ops.reading import read_key
from memtorch_eqprop.ops.reference import hopfield as reference
from memtorch_eqprop.ops.settings import Dynamics, Matrix, numbers

_CUDA_LAYERS = 64  # as many as fit the parameters of a launch
_EXACT, _ON_CPU = Kernel("relaxation", cuda=True), Kernel("relaxation")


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
    reads: list[Any] = [weight for weight in weights if not isinstance(weight, Tensor)]
    known = [read for read in reads if getattr(read, "fused", False) and not read.reading.split]
    uses = ["this read path"] if reads and len(known) < len(weights) else []
    kernel = _ON_CPU if reads or len(states) > _CUDA_LAYERS else _EXACT
    matrices: list[Any] = [getattr(weight, "weight", weight) for weight in weights]
    if not kernel.serves((), drive, *matrices, *states, uses=uses):
        return reference.relax(drive, weights, biases, states, target, nudge, dynamics)
    target = None if target is None else target.contiguous()
    problem = drive, matrices, biases, states, target, nudge, numbers(dynamics)
    if not reads:
        return native.relax(*problem)
    keys = [read_key(read.seed, read.number, up) for read in reads for up in (0, 1)]
    steps, residual, joules = native.relax_analog(
        *problem,
        [t for r in reads for t in (r.weight if r.variance is None else r.variance, *r.loads)],
        numbers(*(read.reading.settings(read.variance is not None) for read in reads)),
        [key - (key >> 63 << 64) for key in keys],
    )
    for read, energy in zip(reads, joules.sum(0)[1:], strict=True):
        read.energy.add_(energy)
    return steps, residual


def steps_and_residual(drive: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return drive.new_empty(drive.shape[0], dtype=torch.int64), drive.new_empty(drive.shape[0])


fake("relax")(steps_and_residual)
fake("relax_resistive")(steps_and_residual)


@fake("relax_analog")
def _relax_analog(drive: Tensor, weights: Sequence[Tensor], *_: Any) -> tuple[Tensor, ...]:
    joules = drive.new_empty(drive.shape[0], len(weights) + 1, dtype=torch.float64)
    return *steps_and_residual(drive), joules
