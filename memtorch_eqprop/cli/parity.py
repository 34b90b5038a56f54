"""Compares the ops that have CPU and CUDA kernels with their plain-torch references.

A case takes a namespace of ops and their device, and raises if they differ. `doctor` runs them on
the user's hardware, and the tests also on an emulator of CUDA. The sizes are not multiples of a
GPU warp or a CPU vector, so the code for the leftover elements runs too.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.testing import assert_close

from memtorch_eqprop.crossbar import Crossbar, Programming
from memtorch_eqprop.devices import Memristor
from memtorch_eqprop.ops.library import reference_only
from memtorch_eqprop.ops.reference import hopfield, recurrent
from memtorch_eqprop.ops.settings import Dynamics, Form, Settling, numbers


def _draws() -> Callable[..., Tensor]:
    return partial(torch.randn, generator=torch.Generator().manual_seed(0))


def _copies(device: torch.device, *tensors: Tensor) -> list[Tensor]:
    return [tensor.to(device, copy=True) for tensor in tensors]


def program(
    memristor: Memristor, programming: Programming, size: int, ops: Any, device: torch.device
) -> None:
    randn = _draws()
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(size)
        theirs = Crossbar((randn(size) / 2).clamp(-1, 1), memristor, programming)
    for scale in (0.01, 0.01, 0.6):
        ours, request = copy.deepcopy(theirs).to(device), scale * randn(size)
        ops.program(request.to(device), *ours.state().arguments())
        with reference_only():
            theirs.program(request)
        ours.cpu()
        assert_close(ours.pulses, theirs.pulses)
        near = 1e-6 * float(theirs.g_pos.max())  # siemens
        assert_close((ours.g_pos, ours.g_neg), (theirs.g_pos, theirs.g_neg), rtol=1e-5, atol=near)
        assert_close(ours.remainder, theirs.remainder)


def relax(
    sizes: Sequence[int],
    samples: int,
    dynamics: Dynamics,
    nudge: float,
    ops: Any,
    device: torch.device,
) -> None:
    randn, on = _draws(), partial(_copies, device)
    weights = [randn(b, a) * 0.4 / (a**0.5 + b**0.5) for a, b in pairwise(sizes)]
    biases, drive = [randn(n) / 4 for n in sizes[1:]], randn(samples, sizes[0])
    target, *theirs = (randn(samples, n).sigmoid() for n in (sizes[-1], *sizes))
    ours, pull = on(*theirs), (target.to(device) if nudge else None, nudge)
    got = ops.relax(*on(drive), on(*weights), on(*biases), ours, *pull, numbers(dynamics))
    wanted = hopfield.relax(
        drive, weights, biases, theirs, target if nudge else None, nudge, dynamics
    )
    assert_close((*ours, *got), (*theirs, *wanted), check_device=False)


def relax_recurrent(
    form: Form, units: int, samples: int, settling: Settling, ops: Any, device: torch.device
) -> None:
    randn = _draws()
    weight, (a, b, theirs) = 0.4 * randn(units, units) / units**0.5, randn(3, samples, units)
    ours = _copies(device, weight, a, b, theirs)
    got = ops.relax_recurrent(form, *ours, 0.3, numbers(settling))
    wanted = recurrent.relax_recurrent(form, weight, a, b, theirs, 0.3, settling)
    assert_close((ours[-1], *got), (theirs, *wanted), atol=1e-5, rtol=1e-5, check_device=False)


_VARIED = Memristor.preset("tbfe", spread=0.2, cycle_noise=0.3, range_noise=0.01, stuck_low=0.05)
_DEVICES = {
    "ideal": Memristor.preset("ideal"),
    "bent": Memristor.preset("feox", nonlinearity_up=3, asymmetry=-0.3, threshold_spread=0.2),
    "tabled": Memristor.preset("tbfe", curve_up=(0, 0.1, 0.7, 1), spread=0.1),
}
_SWEEPS, _EULER = Dynamics(30, 1e-2, 0.5, True, False), Dynamics(3, -1, 0.3, False, True)

CASES: dict[str, Callable[[Any, torch.device], None]] = {
    **{
        f"program, {policy}": partial(program, _VARIED, Programming(policy), 301)
        for policy in ("accumulate", "stochastic", "threshold", "verify")
    },
    **{
        f"program, {name}": partial(program, memristor, Programming(pair="both"), 129)
        for name, memristor in _DEVICES.items()
    },
    "relax, one unit": partial(relax, [1], 1, _SWEEPS, 0.5),
    "relax, sweeps": partial(relax, [131, 11], 5, _SWEEPS, 0),
    "relax, three layers": partial(relax, [65, 300, 3], 2, _SWEEPS, -0.3),
    "relax, Euler steps": partial(relax, [33, 70, 10], 3, _EULER, 0.5),
    "relax, beyond shared memory": partial(relax, [6200, 3], 2, _EULER, 0.5),
    **{
        f"relax_recurrent, {form.name.lower()}": partial(
            relax_recurrent, form, 67, 3, Settling(5, 1.5, 0.3)
        )
        for form in Form
    },
}
