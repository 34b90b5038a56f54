"""Relaxes any energy within bounds, by its gradient alone."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from memtorch_eqprop.networks.solver import Solver

Bounds = tuple[float | Tensor, float | Tensor]
Energy = Callable[[Sequence[Tensor]], Tensor]
_MOST_TRIALS = 20  # of one layer's step within a sweep


def minimise(
    energy: Energy, start: Sequence[Tensor], bounds: Sequence[Bounds], solver: Solver
) -> tuple[list[Tensor], Tensor, Tensor]:
    """Returns the states at rest, and each sample's steps and residual.

    An Euler step moves all units down the gradient at once. A sweep takes one layer after another
    to the lowest point along its gradient, which for layers like a Hopfield network's is their
    minimum. Both then clip each layer to its bounds.
    """
    limits = [[torch.as_tensor(end).to(s) for end in b] for s, b in zip(start, bounds, strict=True)]
    states = [state.clamp(*ends) for state, ends in zip(start, limits, strict=True)]
    lengths = [state.new_ones(len(state)) for state in states]
    steps = states[0].new_zeros(len(states[0]), dtype=torch.int64)
    residual = states[0].new_full(steps.shape, math.inf)
    for _ in range(solver.steps):
        active = residual > solver.stop_at
        if not active.any():
            break
        if solver.method == "euler":
            slopes = _slopes(energy, states, range(len(states)))
            moves = zip(states, slopes, limits, strict=True)
            new = [(state - solver.step_size * slope).clamp(*ends) for state, slope, ends in moves]
        else:
            new = list(states)
            for layer, ends in enumerate(limits):
                new[layer], lengths[layer] = _descend(energy, new, layer, ends, lengths[layer])
        moved = torch.cat([_rows(a - b) for a, b in zip(new, states, strict=True)], 1)
        time = solver.step_size if solver.method == "euler" else 1
        residual = torch.where(active, moved.abs().amax(1) / time, residual)
        states = [a.where(_each(active, a), b) for a, b in zip(new, states, strict=True)]
        steps += active
    return states, steps, residual


def _descend(
    energy: Energy, states: list[Tensor], layer: int, ends: Sequence[Tensor], length: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns the layer's next state, and each sample's length of step for the next sweep.

    The best length is one over the curvature, which the change of the gradient tells. Differences
    of the energy itself would be lost in rounding long before the state is at rest.
    """
    state, (slope,) = states[layer], _slopes(energy, states, [layer])
    for trial in range(_MOST_TRIALS):
        new = (state - _each(length, state) * slope).clamp(*ends)
        (after,) = _slopes(energy, [*states[:layer], new, *states[layer + 1 :]], [layer])
        move = _rows(new - state)
        curvature = (move * _rows(after - slope)).sum(1) / move.square().sum(1)
        # A move of a few roundings tells nothing of the curvature.
        noise = 100 * torch.finfo(state.dtype).eps * _rows(state).abs().amax(1)
        best = torch.where(curvature > 0, (1 / curvature).minimum(4 * length), 2 * length)
        best = best.where(move.abs().amax(1) > noise, length).clamp(max=1e12)
        again = length > 1.5 * best if trial else (length / best - 1).abs() > 0.01
        if not again.any():
            break
        length = best.where(again, length)
    return new, length


def _slopes(energy: Energy, states: Sequence[Tensor], layers: Sequence[int]) -> Sequence[Tensor]:
    with torch.enable_grad():
        leaves = [state.detach().requires_grad_(n in layers) for n, state in enumerate(states)]
        wanted = [leaves[layer] for layer in layers]
        return torch.autograd.grad(energy(leaves).sum(), wanted, materialize_grads=True)


def _rows(tensor: Tensor) -> Tensor:
    return tensor.reshape(len(tensor), tensor.shape[1:].numel())


def _each(values: Tensor, like: Tensor) -> Tensor:
    """Returns one value per sample, reshaped so that it broadcasts over `like`."""
    return values.view(-1, *[1] * (like.dim() - 1))
