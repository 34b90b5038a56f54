"""An epoch of an MNIST recipe as fast as we can make it in eager PyTorch, in float.

The input product is computed once per minibatch, every buffer is reused, all updates are in place,
and the two nudged phases relax as one batch.
"""

import time
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

NUDGE = 0.2


class Setting(NamedTuple):
    hidden: tuple[int, ...]
    batch: int
    rates: tuple[float, ...]
    sweeps: int
    nudged_sweeps: int
    init_scale: float
    clip_output: bool


REFERENCE = Setting((1024,), 16, (0.05, 0.05), 15, 15, 0.7, False)
DEEP = Setting((512, 512), 32, (2, 0.1, 0.05), 8, 4, 0.5, True)


def _relax(
    biases: list[Tensor],
    weights: list[Tensor],
    states: list[Tensor],
    give: Tensor | None,
    sweeps: int,
    clip: bool,
) -> None:
    """The first of the biases is the input's current, and the last includes the nudge's pull."""
    ups, y = [w.T for w in weights], states[-1]
    for _ in range(sweeps):
        torch.addmm(biases[0], states[1], weights[0], out=states[0]).clamp_(0, 1)
        for n in range(1, len(states) - 1):
            torch.addmm(biases[n], states[n - 1], ups[n - 1], out=states[n])
            states[n].addmm_(states[n + 1], weights[n]).clamp_(0, 1)
        torch.addmm(biases[-1], states[-2], ups[-1], out=y)
        if give is not None:
            y.mul_(give)
        if clip:
            y.clamp_(0, 1)


@torch.inference_mode()
def run(
    s: Setting, x: Tensor, labels: Tensor, test_x: Tensor, test_labels: Tensor
) -> tuple[float, float]:
    """Trains for one epoch. Returns its seconds and the test accuracy."""

    def initial(*shape: int, inputs: int) -> Tensor:
        return (2 * torch.rand(shape) - 1) * s.init_scale / inputs**0.5

    n, sizes = s.batch, [*s.hidden, 10]
    into, bias = initial(784, sizes[0], inputs=784), initial(sizes[0], inputs=784)
    weights = [initial(b, a, inputs=a) for a, b in pairwise(sizes)]
    biases = [initial(b, inputs=a) for a, b in pairwise(sizes)]
    sign = torch.tensor([1.0, -1.0]).repeat_interleave(n)[:, None]
    give, nudges = 1 / (1 + NUDGE * sign), NUDGE * sign
    drive, *states = (torch.empty(2 * n, size) for size in (sizes[0], *sizes))
    free, scales = [state[:n] for state in states], [r / (2 * NUDGE * n) for r in s.rates]

    start = time.perf_counter()
    order = torch.randperm(len(x))
    targets = torch.eye(10)[labels[order]]
    for images, target in zip(x[order].split(n), targets.split(n), strict=True):
        drive[n:] = torch.addmm(bias, images, into, out=drive[:n])
        for state in free[1:]:
            state.zero_()
        _relax([drive[:n], *biases], weights, free, None, s.sweeps, s.clip_output)
        for state in states[1:]:
            state[n:] = state[:n]
        pull = torch.addcmul(biases[-1], nudges, target.repeat(2, 1))
        _relax([drive, *biases[:-1], pull], weights, states, give, s.nudged_sweeps, s.clip_output)
        contrast = states[0][:n] - states[0][n:]
        into.addmm_(images.T, contrast, alpha=scales[0])
        bias.add_(contrast.sum(0), alpha=scales[0])
        for layer, scale in enumerate(scales[1:]):
            signed = states[layer + 1] * sign
            weights[layer].addmm_(signed.T, states[layer], alpha=scale)
            biases[layer].add_(signed.sum(0), alpha=scale)
    seconds = time.perf_counter() - start

    states = [torch.zeros(len(test_x), size) for size in sizes]
    _relax([test_x @ into + bias, *biases], weights, states, None, s.sweeps, s.clip_output)
    return seconds, float((states[-1].argmax(1) == test_labels).float().mean())
