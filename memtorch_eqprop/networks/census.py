"""Every equilibrium of a piecewise-linear network (Zoppo et al. 2024, section III).

In each of 3^N regions, every unit is low, linear or high, and the equations are linear. Regions
with the same linear units share a matrix. The state there is a part that depends on the signs of
the saturated units plus a part that depends on the input, so no system is solved twice.
"""

from collections.abc import Iterator
from itertools import combinations, islice
from typing import NamedTuple

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.networks.base import check_batch
from memtorch_eqprop.ops.arrays import takes_arrays
from memtorch_eqprop.ops.precision import float64_home

MAX_CELLS = 16
MAX_WORK = 10**11  # regions times inputs: some ten minutes
SLACK = 1e-9  # what counts as zero, in a distance to a boundary or in a singular value
_CHUNK = 1 << 19  # regions times inputs that are examined at once


class Equilibria(NamedTuple):
    """One entry per equilibrium, sorted by input.

    Attributes:
        input: The row of the inputs that it belongs to.
        state: Its x, in float64.
        stable: Whether all eigenvalues of its region have negative real parts.
        boundary: Whether a unit sits at +-1. Such a point is listed once, and judged with that unit
            as linear. With symmetric weights `stable` then still proves stability, but its absence
            does not prove the opposite.
        singular: Whether its region's matrix is singular. The point then stands for all equilibria
            of that region, which as a rule form a continuum, and is not `stable`.
    """

    input: Tensor
    state: Tensor
    stable: Tensor
    boundary: Tensor
    singular: Tensor


def check_size(cells: int, inputs: int = 1) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"A census visits 3^N regions, so it takes at most {MAX_CELLS} cells, not {cells}. "
            "Use smaller patterns."
        )
    if inputs * 3**cells > MAX_WORK:
        raise InputError(
            f"A census of {cells} cells takes at most {MAX_WORK // 3**cells:,} inputs, not "
            f"{inputs:,}. Use fewer or smaller patterns."
        )


@torch.no_grad()
@takes_arrays
def find_equilibria(weight: Tensor, input: Tensor, bias: Tensor | None = None) -> Equilibria:
    """Returns every x with 0 = -x + weight clip(x, -1, 1) + bias + input, for each row of `input`.

    >>> found = find_equilibria(torch.tensor([[2.0]]), torch.tensor([[0.0]]))
    >>> sorted(zip(found.state.flatten().tolist(), found.stable.tolist()))
    [(-2.0, True), (0.0, False), (2.0, True)]

    Args:
        weight: Of shape (N, N), symmetric or not, with N at most 16.
        input: Of shape (inputs, N).
        bias: Of shape (N,).
    """
    if weight.dim() != 2 or not 0 < len(weight) == weight.shape[1]:
        raise InputError(f"The weights must be square, not {tuple(weight.shape)}.")
    size, w = len(weight), weight.cpu().double()
    current = check_batch("The input", input, size).cpu().double()
    if bias is not None:
        current = current + check_batch("The bias, as a row,", bias[None], size).cpu().double()
    check_size(size, len(current))
    if not (w.isfinite().all() and current.isfinite().all()):
        raise InputError("The weights, bias or input hold NaN or infinity. Give finite ones.")

    found = []
    for count in range(size + 1):
        at_once = max(_CHUNK >> (size - count), 1)
        for first in range(0, max(len(current), 1), at_once):
            some = current[first : first + at_once]
            for linear in _subsets(size, count, max(at_once // max(len(some), size), 1)):
                found += [f._replace(input=f.input + first) for f in _search(w, some, linear)]
    fields = [torch.cat(field) for field in zip(*found, strict=True)]
    order = fields[0].argsort(stable=True)
    return Equilibria(*(field[order].to(float64_home(weight.device)) for field in fields))


def _subsets(size: int, count: int, at_once: int) -> Iterator[Tensor]:
    """Yields every way to choose `count` linear units, as batches of masks."""
    choices = combinations(range(size), count)
    while chosen := list(islice(choices, at_once)):
        index = torch.tensor(chosen, dtype=torch.int64)
        yield torch.zeros(len(chosen), size, dtype=torch.bool).scatter_(1, index, True)


def _signs(linear: Tensor) -> Tensor:
    """Returns each region's outputs for each mask, as (masks, regions, N). Linear units get 0."""
    place = ((~linear).cumsum(1) - 1).clamp(min=0)
    regions = torch.arange(1 << int((~linear[0]).sum()))
    return (2.0 * (regions[:, None] >> place[:, None] & 1) - 1).double() * ~linear[:, None]


def _margin(x: Tensor, signs: Tensor) -> Tensor:
    """Returns a value that is positive where a unit lies in its part of the region.

    A boundary belongs to the linear part.
    """
    return torch.where(signs == 0, 1 + SLACK - x.abs(), signs * x - 1 - SLACK)


def _search(w: Tensor, current: Tensor, linear: Tensor) -> Iterator[Equilibria]:
    """Yields the equilibria of the regions with these linear units: M x = W signs + current."""
    matrix = torch.eye(len(w)) - w * linear[:, None]
    singular = torch.linalg.svdvals(matrix)[:, -1] <= SLACK
    for mask in linear[singular]:
        yield from _search_singular(w, current, mask)
    matrix, signs = matrix[~singular], _signs(linear)[~singular]
    inverse = torch.linalg.inv(matrix)
    by_signs, by_input = signs @ (inverse @ w).mT, current @ inverse.mT

    # Each unit rules out most candidates. A few are tested densely, the rest only on the survivors.
    low = (
        torch.where(signs < 0, -torch.inf, torch.where(signs > 0, 1.0, -1.0)) - 2 * SLACK - by_signs
    )
    high = (
        torch.where(signs > 0, torch.inf, torch.where(signs < 0, -1.0, 1.0)) + 2 * SLACK - by_signs
    )
    alive = torch.tensor(True)
    for unit in range(min(len(w), 4)):
        part = by_input[:, None, :, unit].contiguous()
        alive = alive & (part >= low[:, :, None, unit]) & (part <= high[:, :, None, unit])
    mask, region, row = alive.nonzero().unbind(1)
    x = by_signs[mask, region] + by_input[mask, row]
    inside = (_margin(x, signs[mask, region]) > 0).all(1)
    x, (used, mask) = x[inside], mask[inside].unique(return_inverse=True)
    stable = (torch.linalg.eigvals(matrix[used]).real > SLACK).all(1)[mask]
    yield Equilibria(row[inside], x, stable, _on_boundary(x), torch.zeros_like(stable))


def _search_singular(w: Tensor, current: Tensor, linear: Tensor) -> Iterator[Equilibria]:
    """Yields the equilibria of regions whose matrix is singular.

    These exist only for some inputs, and then fill a line or more.
    """
    matrix, signs = torch.eye(len(w)) - w * linear, _signs(linear[None])[0]
    left, values, right = torch.linalg.svd(matrix)
    null = values <= SLACK
    sides = (signs @ w.T)[:, None] + current
    region, row = ((sides @ left[:, null]).abs() <= SLACK).all(2).nonzero().unbind(1)
    x = (sides[region, row] @ left[:, ~null] / values[~null]) @ right[~null]
    for i in (_margin(x, signs[region]) <= 0).any(1).nonzero().flatten():
        x[i] = _deepest(x[i], right[null].T, signs[region[i]])
    inside = (_margin(x, signs[region]) > 0).all(1)
    yes = inside[inside]
    yield Equilibria(row[inside], x[inside], ~yes, _on_boundary(x[inside]), yes)


def _deepest(x: Tensor, directions: Tensor, signs: Tensor) -> Tensor:
    """Returns the point x + directions t furthest inside the region, by linear programming."""
    from scipy.optimize import linprog

    walls = torch.cat([torch.where(signs == 0, 1, -signs).diag(), -(signs == 0).double().diag()])
    limits = torch.cat([torch.where(signs == 0, 1.0, -1.0), torch.ones_like(signs)]) - walls @ x
    rows = torch.cat([walls @ directions, x.new_ones(len(walls), 1)], 1)
    cost = [0] * directions.shape[1] + [-1]
    best = linprog(cost, rows.numpy(), limits.numpy(), bounds=(None, None)).x
    return x + directions @ torch.from_numpy(best[:-1])


def _on_boundary(x: Tensor) -> Tensor:
    return ((x.abs() - 1).abs() <= SLACK).any(1)
