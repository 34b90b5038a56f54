"""Whole sequences through a reservoir, and recursive least squares on a crossbar."""

from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop.ops.library import fake, native
from memtorch_eqprop.ops.reference import force as reference
from memtorch_eqprop.ops.settings import Array, Flow, numbers


def regress(
    features: Tensor, target: Tensor, inverse: Tensor, readout: Array, fused: bool
) -> tuple[Tensor, bool]:
    """Runs recursive least squares, with one update of `inverse` (P) and one write for each row.

    Returns the outputs from before each write, and whether every request was finite.
    """
    if not fused:
        return reference.regress(features, target, inverse, readout)
    rows = features.contiguous(), target.contiguous()
    output, writes = native.regress(*rows, inverse, *readout.state().arguments())
    readout.wrote(abs(int(writes)))
    return output, bool(writes >= 0)


@fake("regress")
def _regress(features: Tensor, target: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return torch.empty_like(target), target.new_empty((), dtype=torch.int64)


def run_reservoir(
    input: Tensor,
    target: Tensor | None,
    state: Tensor,
    inverse: Tensor | None,
    into: Array | None,
    present: Tensor | None,
    watched: Tensor,
    recurrent: Array,
    readout: Array,
    flow: Flow,
    seed: int,
    clock: int,
    wanted: Tensor | None,
    states: Tensor | None,
    fused: bool,
) -> tuple[Tensor, Tensor, bool]:
    """Moves `state` through a row of `input` per step, learning if there is a target and a P.

    `into` has a column for each input and each output that is fed back. `clock` counts the earlier
    steps of learning. With `wanted` (steps, units), each neuron learns to get that from its
    recurrent weights. `states`, of that shape, is filled with the state after each step.

    Returns the outputs, G+ - G- of the `watched` pairs of the crossbar that
    learns (the recurrent one, if both do), and whether every request was finite.
    """
    target = None if target is None else target.contiguous()
    tensors = input.contiguous(), target, state, inverse
    if not fused:
        return reference.run_reservoir(
            *tensors, into, watched, recurrent, readout, flow, seed, clock, wanted, states
        )
    weight = into.weight() if into else state.new_zeros(len(state), 0)
    output, trace, writes = native.run_reservoir(
        *tensors,
        weight,
        present,
        watched,
        *recurrent.state().arguments(),
        *readout.state().arguments(),
        numbers(flow),
        seed,
        clock,
        wanted,
        states,
    )
    for crossbar in [readout] if flow.readout_only else [readout, recurrent]:
        crossbar.wrote(abs(int(writes)))
    return output, trace, bool(writes >= 0)


@fake("run_reservoir")
def _run_reservoir(input: Tensor, *rest: Any) -> tuple[Tensor, Tensor, Tensor]:
    watched, readout = rest[5], rest[9][0]
    output, trace = (readout.new_empty(input.shape[0], t.shape[0]) for t in (readout, watched))
    return output, trace, watched.new_empty(())
