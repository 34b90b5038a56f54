"""The arithmetic of the relaxation kernel, beside the fastest matrix product at hand."""

import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import torch

from benchmarks.race import race
from memtorch_eqprop.ops.hopfield import relax
from memtorch_eqprop.ops.settings import Dynamics

WORK = 1e11  # floating-point operations for each contender


def _timed(call: Callable[[], object], operations: float) -> tuple[float, float]:
    calls, start = round(WORK / operations), time.perf_counter()
    for _ in range(calls):
        call()
    rate = calls * operations / (time.perf_counter() - start)
    return WORK / rate, rate / 1e9


def _relaxation(*sizes: int, sweep: bool) -> tuple[float, float]:
    """Every unit is awake, so that the kernel can leave none out. Sweeps between wide layers would
    still skip the units that have stopped moving, which Euler steps do not."""
    samples, steps = 2048, 45
    weights = [torch.rand(b, a) / (a + b) for a, b in pairwise(sizes)]
    biases, states = [torch.rand(n) for n in sizes[1:]], [torch.rand(samples, n) for n in sizes]
    network = torch.rand(samples, sizes[0]), weights, biases, states
    call = partial(relax, *network, None, 0, Dynamics(steps, -1, 0.5, sweep, False))
    return _timed(call, 4 * samples * steps * sum(w.numel() for w in weights))


def run(repeats: int) -> str:
    a = torch.rand(2048, 2048)
    contenders = {
        "`torch.mm`, 2048 square": partial(_timed, partial(torch.mm, a, a), 2 * 2048**3),
        "`numpy.dot`, the same": partial(
            _timed, partial(np.dot, a.numpy(), a.numpy()), 2 * 2048**3
        ),
        "Sweeps of 1024-10": partial(_relaxation, 1024, 10, sweep=True),
        "Euler steps of 512-512-10": partial(_relaxation, 512, 512, 10, sweep=False),
    }
    return race("10¹¹ operations", "GFLOP/s", contenders, repeats)
