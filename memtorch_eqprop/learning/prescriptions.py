"""Weights in closed form, for patterns of -1 and +1 in rows. No unit feeds itself.

Write them to a network with `network.layer.set_weight(gain * hebbian(patterns))`.
"""

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.ops.arrays import as_tensor
from memtorch_eqprop.ops.precision import float64_home


def _checked(patterns: Tensor) -> Tensor:
    patterns = as_tensor("The patterns", patterns)
    if patterns.dim() != 2 or not (patterns.abs() == 1).all():
        raise InputError("The patterns must be rows of -1 and +1. Flatten them, and map 0 to -1.")
    return patterns if patterns.is_floating_point() else patterns.float()


def hebbian(patterns: Tensor) -> Tensor:
    """Returns Hebb's weights (Hopfield 1982), of shape (units, units), with a zero diagonal.

    They are the sum of the outer products of the patterns, divided by the number of units.
    `patterns` has the shape (patterns, units), and holds -1 and +1.

    >>> hebbian(torch.tensor([[1, -1]])).tolist()
    [[0.0, -0.5], [-0.5, 0.0]]
    """
    patterns = _checked(patterns)
    return (patterns.T @ patterns / patterns.shape[1]).fill_diagonal_(0)


def storkey(patterns: Tensor) -> Tensor:
    """Returns the weights of Storkey 1997, of shape (units, units), with a zero diagonal.

    This is Hebb's rule, less what the weights so far already predict of each pattern. `patterns`
    has the shape (patterns, units), and holds -1 and +1.
    """
    patterns = _checked(patterns)
    size = patterns.shape[1]
    weight = patterns.new_zeros(size, size)
    for x in patterns:
        field = (weight @ x)[:, None] - weight * x  # at i, from all units but i and j
        weight += (x.outer(x) - field * x - (field * x).T) / size
        weight.fill_diagonal_(0)
    return weight


def pseudo_inverse(patterns: Tensor) -> Tensor:
    """Returns the projection onto the patterns' span (Personnaz, Guyon and Dreyfus 1985).

    It has the shape (units, units), and its diagonal is set to zero. `patterns` has the shape
    (patterns, units), and holds -1 and +1.
    """
    patterns = _checked(patterns)
    exact = patterns.to(float64_home(patterns.device)).double()
    return (torch.linalg.pinv(exact) @ exact).to(patterns).fill_diagonal_(0)
