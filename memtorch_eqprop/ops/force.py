"""Whole sequences through a reservoir, and recursive least squares on a crossbar."""

from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop.ops.library import fake, native, runs_natively
from memtorch_eqprop.ops.reference import force as reference
from memtorch_eqprop.ops.settings import CrossbarState, Flow, numbers


def regress(
    features: Tensor, target: Tensor, inverse: Tensor, readout: CrossbarState
) -> tuple[Tensor, int]:
    """One update of P and one write for each row. Returns the outputs from before each write, and
    the number of writes, or -1 if a request was not finite."""
    if readout.reader or not runs_natively(features, target, inverse, readout.g_pos):
        return reference.regress(features, target, inverse, readout)
    rows = features.contiguous(), target.contiguous()
    output, writes = native.regress(*rows, inverse, *readout.arguments())
    return output, int(writes)


@fake("regress")
def _regress(features: Tensor, target: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return torch.empty_like(target), target.new_empty((), dtype=torch.int64)


def run_reservoir(
    input: Tensor,
    target: Tensor | None,
    state: Tensor,
    inverse: Tensor | None,
    into: CrossbarState | None,
    present: Tensor | None,
    watched: Tensor,
    recurrent: CrossbarState,
    readout: CrossbarState,
    flow: Flow,
    seed: int,
    clock: int,
) -> tuple[Tensor, Tensor, int]:
    """Moves `state` through a row of `input` per step, learning if there is a target and a P.

    `into` has a column for each input and each output that is fed back. `clock` counts the earlier
    steps of learning. Returns the outputs, G+ - G- of the `watched` pairs of the crossbar that
    learns (the recurrent one, if both do), and the number of writes as `regress` does.
    """
    target = None if target is None else target.contiguous()
    tensors = input.contiguous(), target, state, inverse
    if len(input) == 0 or recurrent.reader or not runs_natively(state, recurrent.g_pos):
        return reference.run_reservoir(
            *tensors, into, present, watched, recurrent, readout, flow, seed, clock
        )
    weight = into.weight() if into else state.new_zeros(len(state), 0)
    output, trace, writes = native.run_reservoir(
        *(*tensors, weight, present, watched),
        *recurrent.arguments(),
        *readout.arguments(),
        numbers(flow),
        seed,
        clock,
    )
    return output, trace, int(writes)


@fake("run_reservoir")
def _run_reservoir(input: Tensor, *rest: Any) -> tuple[Tensor, Tensor, Tensor]:
    watched, readout = rest[5], rest[9][0]
    output, trace = (readout.new_empty(input.shape[0], t.shape[0]) for t in (readout, watched))
    return output, trace, watched.new_empty(())
