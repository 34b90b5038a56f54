"""The kernels that train by themselves: what they take, and the shapes of what they give."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from memtorch_eqprop.ops.library import fake
from memtorch_eqprop.ops.settings import Array, Dynamics, joined, numbers


class Course(NamedTuple):
    """Consecutive minibatches of plain SGD on the squared error, with one write for each.

    The loop in learning/training.py defines what a kernel does with them.

    Attributes:
        rates: Of each layer. One whose rate is 0 gets no write.
        nudges: Of the two rests that each minibatch compares, as (minibatches, 2). Only the second
            may be 0, which is the free rest.
        max_gain: That of `RecurrentBackprop`.
        start: The states that a single-layer network starts from.
    """

    input: Tensor
    target: Tensor
    batch_size: int
    rates: Sequence[float]
    nudges: Tensor
    max_gain: float = 0.0
    start: Tensor | None = None

    @property
    def phases(self) -> int:
        """How often each sample relaxes."""
        return 3 if self.nudges[0, 1] else 2


class Outcome(NamedTuple):
    """What came of a `Course`.

    Attributes:
        output: Of each sample's free phase.
        steps, residual: Of shape (2, samples): those of the free phase, and then the sum or the
            largest of the others.
        failed: The layer at which a request that was not finite stopped the training, or -1.
    """

    output: Tensor
    steps: Tensor
    residual: Tensor
    failed: int = -1


def train_stack(
    op: Any, course: Course, crossbars: Sequence[Array], free: Dynamics, nudged: Dynamics, *own: Any
) -> tuple[Outcome, Tensor]:
    """Calls one of the ops for a stack of layers, which takes `own` last, and counts its writes.

    It also returns what each crossbar's reads have dissipated.
    """
    given = course.input.contiguous(), course.target.contiguous(), course.nudges.float()
    settings = course.batch_size, course.rates, numbers(free), numbers(nudged)
    *found, heat, failed = op(*given, *settings, *joined([c.state() for c in crossbars]), *own)
    for crossbar, rate in zip(crossbars, course.rates, strict=True):
        if rate:
            crossbar.wrote(len(course.nudges))
    return Outcome._make([*found, int(failed)]), heat


def _train_stack(input: Tensor, target: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    steps = input.new_empty(2, input.shape[0], dtype=torch.int64)
    heat = input.new_empty(len(rest[2]), dtype=torch.float64)
    return torch.empty_like(target), steps, input.new_empty(steps.shape), heat, steps.new_empty(())


fake("train_eqprop")(_train_stack)
fake("train_resistive")(_train_stack)


@fake("regress")
def _regress(features: Tensor, target: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return torch.empty_like(target), target.new_empty((), dtype=torch.int64)


@fake("run_reservoir")
def _run_reservoir(input: Tensor, *rest: Any) -> tuple[Tensor, Tensor, Tensor]:
    watched, readout = rest[5], rest[9][0]
    output, trace = (readout.new_empty(input.shape[0], t.shape[0]) for t in (readout, watched))
    return output, trace, watched.new_empty(())


@fake("train_readout")
def _train_readout(features: Tensor, labels: Tensor, readout: list[Tensor], *_: Any) -> Tensor:
    return features.new_empty(features.shape[0], readout[0].shape[0])
