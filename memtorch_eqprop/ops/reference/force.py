"""A reservoir and FORCE learning (Deng et al. 2015, eqs. 1-6). See cpp_ext/cpu/force.cpp."""

import torch
from torch import Tensor

from memtorch_eqprop.ops.random import fork, normal
from memtorch_eqprop.ops.settings import Array, Flow, Products
from memtorch_eqprop.ops.waiting import if_true, postponed_checks


def least_squares_change(
    inverse: Tensor, features: Tensor, miss: Tensor, failures: list[bool]
) -> Products:
    """Updates P in place, and returns the readout's change. If that is not finite, it changes
    nothing and adds to `failures`."""
    gain = inverse @ features
    spread = features @ gain
    scale = torch.where(spread < 0, 0, 1 / (1 + spread))  # only rounding can make it negative
    finite = miss.outer(scale * gain).isfinite().all()
    if_true(~finite, lambda: failures.append(True))
    gain, scale, miss = (value.where(finite, 0) for value in (gain, scale, miss))
    inverse.sub_(scale * gain.outer(gain))
    return Products(miss[None], scale * gain[None])


def regress(
    features: Tensor, target: Tensor, inverse: Tensor, readout: Array
) -> tuple[Tensor, bool]:
    """Runs recursive least squares, with one update of `inverse` (P) and one write for each row.

    Returns the outputs from before each write, and whether every request was finite.
    """
    output, failures = torch.empty_like(target), list[bool]()
    with postponed_checks(features.device):
        for step, row in enumerate(features):
            output[step] = row @ readout.matrix().T
            change = least_squares_change(inverse, row, target[step] - output[step], failures)
            if failures:
                break
            readout.program(change)
    return output, not failures


def run_reservoir(
    input: Tensor,
    target: Tensor | None,
    state: Tensor,
    inverse: Tensor | None,
    into: Array | None,
    watched: Tensor,
    recurrent: Array,
    readout: Array,
    flow: Flow,
    seed: int,
    clock: int,
    wanted: Tensor | None,
    states: Tensor | None,
) -> tuple[Tensor, Tensor, bool]:
    """Moves `state` through a row of `input` per step, learning if there is a target and a P.

    `into` has a column for each input and each output that is fed back. `clock` counts the earlier
    steps of learning. With `wanted` (steps, units), each neuron learns to get that from its
    recurrent weights. `states`, of that shape, is filled with the state after each step.

    Returns the outputs, G+ - G- of the `watched` pairs of the crossbar that learns (the recurrent
    one, if both do), and whether every request was finite.
    """
    outputs, units = readout.g_pos.shape
    neurons = torch.arange(units, device=state.device)
    output, trace = state.new_empty(len(input), outputs), state.new_empty(len(input), len(watched))
    probed = readout if flow.readout_only else recurrent
    failures: list[bool] = []
    with postponed_checks(state.device):
        for step, signals in enumerate(input):
            rates = state.tanh()
            output[step] = rates @ readout.matrix().T
            change = None
            if target is not None and inverse is not None and (clock + step) % flow.every == 0:
                change = least_squares_change(inverse, rates, target[step] - output[step], failures)
                if failures:
                    break
                readout.program(change)
                if not flow.readout_only and wanted is None:
                    recurrent.program(
                        change._replace(left=change.left[:, neurons * outputs // units])
                    )
            if flow.feedback:
                signals = torch.cat([signals, rates @ readout.matrix().T])
            current = signals @ into.matrix().T if into else 0
            field = rates @ recurrent.matrix().T
            guided = field if wanted is None else field.lerp(wanted[step], flow.guide)
            state += flow.step_size * (flow.gain * guided + current - state)
            if flow.noise:
                state += (flow.noise * normal(fork(seed, clock + step), neurons)).to(state.dtype)
            if change is not None and wanted is not None:
                recurrent.program(change._replace(left=(wanted[step] - field)[None]))
            if states is not None:
                states[step] = state
            trace[step] = probed.g_pos.take(watched) - probed.g_neg.take(watched)
    return output, trace, not failures
