"""The extreme learning machine's kernels: the ear and the hidden neurons."""

from typing import Any

from torch import Tensor

from memtorch_eqprop.ops.library import fake, native, runs_natively
from memtorch_eqprop.ops.reference import ear
from memtorch_eqprop.ops.reference import elm as reference
from memtorch_eqprop.ops.settings import Matrix


def hear(
    signal: Tensor, sections: Tensor, controls: Tensor, smoothing: float, decimation: int
) -> Tensor:
    """Returns cochleagrams (recordings, frames, channels) of `signal` (recordings, samples).

    Each row of `sections` is b0, b1, b2, a1, a2 of one filter of the cascade, whose first two only
    shape the input. Each row of `controls` is the target and the rate of one stage of gain control.
    """
    run = native.hear if runs_natively(signal) else ear.hear
    return run(signal.contiguous(), sections.to(signal), controls.to(signal), smoothing, decimation)


@fake("hear")
def _hear(signal: Tensor, sections: Tensor, _: Tensor, __: float, decimation: int) -> Tensor:
    return signal.new_empty(signal.shape[0], signal.shape[1] // decimation, sections.shape[0] - 2)


def integrate(
    input: Tensor,
    weight: Matrix,
    listens: Tensor,
    first_frame: int,
    count_signs: bool,
    charge: Tensor,
) -> None:
    """Adds each frame's current, or its sign, to the `charge` of the units that listen to it."""
    run = native.integrate if runs_natively(input, weight, charge) else reference.integrate
    run(input.contiguous(), weight, listens.to(charge), first_frame, count_signs, charge)


@fake("integrate")
def _integrate(*_: Any) -> None:
    pass
