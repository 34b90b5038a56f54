"""The kernels that relax a convolutional Hopfield network and compare EqProp's phases.

networks/convolutional.py defines what they do. They need the channels last in memory, and treat a
dense layer as a convolution whose kernel covers the whole image.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from memtorch_eqprop.ops.hopfield import steps_and_residual
from memtorch_eqprop.ops.library import fake, native
from memtorch_eqprop.ops.settings import Dynamics, numbers
from memtorch_eqprop.ops.training import Outcome


class Stack(NamedTuple):
    """Each layer's weight (outputs, channels, height, width), bias, pooling size and padding."""

    weights: Sequence[Tensor]
    biases: Sequence[Tensor]
    pools: Sequence[int]
    paddings: Sequence[int]

    def arguments(self, input: Tensor) -> tuple[Any, ...]:
        """Returns the input and the layers as the kernels take them, with the channels last."""
        input, *weights = (t.detach().movedim(1, -1).contiguous() for t in (input, *self.weights))
        return input, weights, [bias.detach() for bias in self.biases], self.pools, self.paddings


def relax(
    input: Tensor,
    stack: Stack,
    states: Sequence[Tensor],
    target: Tensor | None,
    nudge: float,
    dynamics: Dynamics,
) -> tuple[Tensor, Tensor]:
    """Relaxes `states` in place, and returns each sample's steps and residual.

    The channels of each state must lie last in memory.
    """
    rows = [state.movedim(1, -1).view(len(state), -1) for state in states]
    target = None if target is None else target.contiguous()
    return native.relax_convolutional(
        *stack.arguments(input), rows, target, nudge, numbers(dynamics)
    )


fake("relax_convolutional")(steps_and_residual)


def contrast(
    input: Tensor,
    stack: Stack,
    target: Tensor,
    nudges: Sequence[float],
    free: Dynamics,
    nudged: Dynamics,
) -> tuple[Outcome, list[tuple[Tensor, Tensor]]]:
    """Runs EqProp's phases on one minibatch.

    It also returns a (weight, bias) pair for each layer. That holds how far dE/dw falls from the
    rest at the second of the `nudges` to that at the first, summed over the samples.
    """
    *found, falls = native.contrast_convolutional(
        *stack.arguments(input), target.contiguous(), *nudges, numbers(free), numbers(nudged)
    )
    parts = falls.split([size for w in stack.weights for size in (w.numel(), len(w))])
    layers = [
        (weight.view(len(w), *w.shape[2:], -1).movedim(-1, 1), bias)
        for w, weight, bias in zip(stack.weights, parts[::2], parts[1::2], strict=True)
    ]
    return Outcome(*found), layers


@fake("contrast_convolutional")
def _contrast(input: Tensor, weights: Sequence[Tensor], *rest: Any) -> tuple[Tensor, ...]:
    samples, count = input.shape[0], sum(w.numel() + w.shape[0] for w in weights)
    steps = input.new_empty(2, samples, dtype=torch.int64)
    return torch.empty_like(rest[3]), steps, input.new_empty(2, samples), input.new_empty(count)
