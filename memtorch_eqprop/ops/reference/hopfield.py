"""Relaxation of a layered Hopfield network. See cpp_ext/cpu/hopfield.cpp."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from memtorch_eqprop.ops.settings import Dynamics, Matrix


class Link(Protocol):
    """What joins two layers, as the currents that each sends into the other."""

    def up(self, state: Tensor) -> Tensor: ...

    def down(self, state: Tensor, below: Tensor) -> Tensor: ...


class Dense(NamedTuple):
    weight: Matrix
    bias: Tensor

    def up(self, state: Tensor) -> Tensor:
        return state @ self.weight.T + self.bias

    def down(self, state: Tensor, below: Tensor) -> Tensor:
        return state @ self.weight


def relax(
    drive: Tensor,
    weights: Sequence[Matrix],
    biases: Sequence[Tensor],
    states: Sequence[Tensor],
    target: Tensor | None,
    nudge: float,
    dynamics: Dynamics,
) -> tuple[Tensor, Tensor]:
    return relax_layers(drive, list(map(Dense, weights, biases)), states, target, nudge, dynamics)


def relax_layers(
    drive: Tensor,
    links: Sequence[Link],
    states: Sequence[Tensor],
    target: Tensor | None,
    nudge: float,
    dynamics: Dynamics,
    downwards: bool = False,
) -> tuple[Tensor, Tensor]:
    top, rate = len(states) - 1, dynamics.step_size

    def moved(layer: int, seen: Sequence[Tensor]) -> Tensor:
        state, stiffness = seen[layer], 1.0
        field = links[layer - 1].up(seen[layer - 1]) if layer else drive
        if layer < top:
            field = field + links[layer].down(seen[layer + 1], state)
        elif target is not None:
            field, stiffness = field + nudge * target, 1 + nudge
        if not dynamics.sweep:
            field = state + rate * (field - stiffness * state)
        elif stiffness != 1:
            field = field / stiffness
        return field.clamp(0, 1) if layer < top or dynamics.clip_output else field

    return iterate(moved, states, dynamics, downwards)


def iterate(
    moved: Callable[[int, Sequence[Tensor]], Tensor],
    states: Sequence[Tensor],
    dynamics: Dynamics,
    downwards: bool = False,
) -> tuple[Tensor, Tensor]:
    """Relaxes `states` in place, and returns each sample's steps and residual.

    `moved(layer, states)` gives a layer's next state. In a sweep it sees the layers that have moved
    before it, and in an Euler step the old states.
    """
    top, fixed = len(states) - 1, dynamics.tolerance < 0
    rate = 1.0 if dynamics.sweep else dynamics.step_size
    steps = states[0].new_zeros(len(states[0]), dtype=torch.int64)
    residual = states[0].new_full(steps.shape, math.inf)
    active, old = torch.ones_like(steps, dtype=torch.bool), list(states)
    moving = len(steps)

    def unless_settled(state: Tensor, otherwise: Tensor | float) -> Tensor:
        if moving == len(steps):
            return state
        return state.where(active.view(-1, *[1] * (state.dim() - 1)), otherwise)

    for step in range(1, dynamics.steps + 1):
        # A sample that has settled drives no line, so that its reads cost nothing.
        seen = [unless_settled(state, 0) for state in old]
        new = list(seen)
        for layer in range(top, -1, -1) if downwards else range(top + 1):
            new[layer] = unless_settled(moved(layer, new if dynamics.sweep else seen), 0)
        steps += active
        if not fixed or step == dynamics.steps:
            moves = [
                (a - b).abs().amax(tuple(range(1, a.dim()))) for a, b in zip(new, old, strict=True)
            ]
            residual = torch.where(active, torch.stack(moves).amax(0) / rate, residual)
        old = [unless_settled(a, b) for a, b in zip(new, old, strict=True)]
        if not fixed and not (moving := int((active := residual > dynamics.tolerance).sum())):
            break
    for state, value in zip(states, old, strict=True):
        state.copy_(value)
    return steps, residual
