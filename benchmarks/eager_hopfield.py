"""The `mnist-reference` epoch as fast as we can make it in eager PyTorch, in float.

The input product is computed once per minibatch, every buffer is reused, all updates are in place,
and the two nudged phases relax as one batch.
"""

import time

import torch
from torch import Tensor

HIDDEN, BATCH, RATE, NUDGE, SWEEPS = 1024, 16, 0.05, 0.2, 15


def _relax(
    drive: Tensor, w: Tensor, pull: Tensor, h: Tensor, y: Tensor, give: Tensor | None
) -> None:
    w_up = w.T
    for _ in range(SWEEPS):
        torch.addmm(drive, y, w, out=h).clamp_(0, 1)
        torch.addmm(pull, h, w_up, out=y)
        if give is not None:
            y.mul_(give)


@torch.inference_mode()
def run(x: Tensor, labels: Tensor, test_x: Tensor, test_labels: Tensor) -> tuple[float, float]:
    """Trains for one epoch. Returns its seconds and the test accuracy."""

    def initial(*shape: int, inputs: int) -> Tensor:
        return (2 * torch.rand(shape) - 1) * 0.7 / inputs**0.5

    w1, b1 = initial(784, HIDDEN, inputs=784), initial(HIDDEN, inputs=784)
    w2, b2 = initial(10, HIDDEN, inputs=HIDDEN), initial(10, inputs=HIDDEN)
    sign = torch.tensor([1.0, -1.0]).repeat_interleave(BATCH)[:, None]
    give, nudges = 1 / (1 + NUDGE * sign), NUDGE * sign
    drive, h, y = (torch.empty(2 * BATCH, n) for n in (HIDDEN, HIDDEN, 10))
    scale = RATE / (2 * NUDGE * BATCH)

    start = time.perf_counter()
    order = torch.randperm(len(x))
    targets = torch.eye(10)[labels[order]]
    for images, target in zip(x[order].split(BATCH), targets.split(BATCH), strict=True):
        drive[BATCH:] = torch.addmm(b1, images, w1, out=drive[:BATCH])
        _relax(drive[:BATCH], w2, b2, h[:BATCH], y[:BATCH].zero_(), None)
        y[BATCH:] = y[:BATCH]
        _relax(drive, w2, torch.addcmul(b2, nudges, target.repeat(2, 1)), h, y, give)
        contrast, signed = h[:BATCH] - h[BATCH:], y * sign
        w1.addmm_(images.T, contrast, alpha=scale)
        w2.addmm_(signed.T, h, alpha=scale)
        b1.add_(contrast.sum(0), alpha=scale)
        b2.add_(signed.sum(0), alpha=scale)
    seconds = time.perf_counter() - start

    h, y = torch.empty(len(test_x), HIDDEN), torch.zeros(len(test_x), 10)
    _relax(torch.addmm(b1, test_x, w1), w2, b2, h, y, None)
    return seconds, float((y.argmax(1) == test_labels).float().mean())
