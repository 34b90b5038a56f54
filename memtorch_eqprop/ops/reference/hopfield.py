"""Relaxation of a layered Hopfield network, and its training. See cpp_ext/cpu."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import linear

from memtorch_eqprop.ops.reference.crossbar import program
from memtorch_eqprop.ops.settings import CrossbarState, Dynamics


def relax(
    drive: Tensor,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    states: Sequence[Tensor],
    target: Tensor | None,
    nudge: float,
    dynamics: Dynamics,
) -> tuple[Tensor, Tensor]:
    top = len(states) - 1
    rate = 1.0 if dynamics.sweep else dynamics.step_size
    steps = drive.new_zeros(len(drive), dtype=torch.int64)
    residual = drive.new_full((len(drive),), math.inf)
    active = torch.ones_like(steps, dtype=torch.bool)

    def moved(layer: int, seen: Sequence[Tensor]) -> Tensor:
        field = linear(seen[layer - 1], weights[layer - 1], biases[layer - 1]) if layer else drive
        stiffness = 1.0
        if layer < top:
            field = field + seen[layer + 1] @ weights[layer]
        elif target is not None:
            field, stiffness = field + nudge * target, 1 + nudge
        state = seen[layer]
        state = field / stiffness if dynamics.sweep else state + rate * (field - stiffness * state)
        return state.clamp(0, 1) if layer < top or dynamics.clip_output else state

    for _ in range(dynamics.steps):
        new = list(states)
        for layer in range(top + 1):
            new[layer] = moved(layer, new if dynamics.sweep else states)
        change = torch.stack([(a - b).abs().amax(1) for a, b in zip(new, states, strict=True)])
        for state, value in zip(states, new, strict=True):
            state.copy_(torch.where(active[:, None], value, state))
        steps += active
        residual = torch.where(active, change.amax(0) / rate, residual)
        active = residual > dynamics.tolerance
        if not active.any():
            break
    return steps, residual


def train_eqprop(
    input: Tensor,
    target: Tensor,
    nudges: Tensor,
    batch_size: int,
    crossbars: Sequence[CrossbarState],
    biases: Sequence[Tensor],
    rates: Sequence[float],
    centred: bool,
    free: Dynamics,
    nudged: Dynamics,
) -> tuple[Tensor, Tensor, int]:
    output, residual = torch.full_like(target, math.nan), torch.full_like(target[:, 0], math.nan)
    for number, nudge in enumerate(nudges.tolist()):
        batch = slice(number * batch_size, (number + 1) * batch_size)
        x = input[batch]
        weights = [crossbar.weight() for crossbar in crossbars]
        network = linear(x, weights[0], biases[0]), weights[1:], biases[1:]

        base = [x.new_zeros(len(x), len(bias)) for bias in biases]
        _, residual[batch] = relax(*network, base, None, 0, free)
        output[batch] = base[-1]
        pulled = [state.clone() for state in base]
        relax(*network, pulled, target[batch], nudge, nudged)
        if centred:
            relax(*network, base, target[batch], -nudge, nudged)

        for layer, crossbar in enumerate(crossbars):
            scale = rates[layer] / (len(x) * nudge * (2 if centred else 1))
            a, b = pulled[layer], base[layer]
            hebb = a.T @ pulled[layer - 1] - b.T @ base[layer - 1] if layer else (a - b).T @ x
            if not (scale * hebb).isfinite().all():
                return output, residual, layer
            program(crossbar._replace(writes=crossbar.writes + number), scale * hebb)
            biases[layer].add_(scale * (a - b).sum(0))
    return output, residual, -1
