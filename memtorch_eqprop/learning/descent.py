"""Gradient descent on a single recurrent layer, through autograd or in one native call."""

from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.learning.eqprop import EqProp
from memtorch_eqprop.learning.multipliers import ModifiedEqProp, RecurrentBackprop
from memtorch_eqprop.networks import Relaxation
from memtorch_eqprop.ops import recurrent as ops
from memtorch_eqprop.ops.library import runs_natively
from memtorch_eqprop.ops.settings import Form


def descend(
    rule: Any, input: Tensor, start: Tensor, target: Tensor, batch_size: int, rate: float
) -> Relaxation:
    """SGD on the mean of |output - target|^2 / 2, with one write for each minibatch.

    Returns each sample's free phase, from before its own update.
    """
    layer = rule.network.layer
    fused = isinstance(rule, ModifiedEqProp | RecurrentBackprop) or (
        isinstance(rule, EqProp) and rule.estimator == "one-sided" and rule.nudged_steps is None
    )
    run = natively if fused and runs_natively(input, start, target, layer.weight) else by_autograd
    try:
        return run(rule, input, start, target, batch_size, rate)
    except InputError as error:
        raise InputError(f"Layer 'network.layer': {error}") from None
    finally:
        layer.refresh()


def by_autograd(
    rule: Any, input: Tensor, start: Tensor, target: Tensor, batch_size: int, rate: float
) -> Relaxation:
    layer, phases = rule.network.layer, []
    for x, first, wanted in zip(
        *(t.split(batch_size) for t in (input, start, target)), strict=True
    ):
        output = rule(x, [first])
        error = (output.detach() - wanted) / len(x)
        gradients = torch.autograd.grad(output, list(layer.parameters()), error)
        layer.crossbar.program(-rate * gradients[0])
        if layer.bias is not None:
            layer.bias.data.sub_(rate * gradients[1])
        phases.append((rule.free_phase.states[0], *rule.free_phase[1:]))
    state, *rest = map(torch.cat, zip(*phases, strict=True))
    return Relaxation(rule.network.states(state), *rest)


@torch.no_grad()
def natively(
    rule: Any, input: Tensor, start: Tensor, target: Tensor, batch_size: int, rate: float
) -> Relaxation:
    network, crossbar, solver = rule.network, rule.network.layer.crossbar, rule.network.solver
    if network.form == Form.KURAMOTO:
        input, target = target.chunk(2, 1)
    state = start.clone(memory_format=torch.contiguous_format)
    steps, residual, second_residual, finite = ops.descend(
        *(network.form, input, target, state, batch_size),
        *(crossbar.state(), crossbar.present(), crossbar.symmetric, network.layer.bias),
        *(rate, getattr(rule, "nudge", 0.0), getattr(rule, "max_gain", 0.0), solver.settling),
    )
    crossbar.writes += -(-len(input) // batch_size)
    if not finite:
        raise InputError(
            "It asked for a change of NaN or infinity, which was not sent. "
            "Check the inputs, or lower the learning rate or step_size."
        )
    if isinstance(rule, EqProp):
        solver.report(second_residual)
    elif not solver.settled(residual.maximum(second_residual)).all():
        rule.report_left_out()
    return Relaxation(network.states(state), steps, residual, solver.report(residual))
