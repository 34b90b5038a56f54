"""The outer products behind a weight's gradient, for the schemes that need them."""

import functools
import math

import numpy as np
import torch
from torch import Tensor, distributed

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.ops.random import uniform
from memtorch_eqprop.ops.settings import Products

WHAT_WORKS = (
    "It serves FORCE, the ELM's sign rule, and the gradients of EqProp and of linear and "
    "convolutional layers under plain SGD: no momentum, weight decay, Adam, clipping by value, "
    "penalty on the weights or DistributedDataParallel. A cyclic scheduler needs "
    "cycle_momentum=False. For anything else, use the accumulate or the stochastic policy."
)
_MOST_IDLE = 32


def refusal(scheme: object, request: str) -> InputError:
    return InputError(
        f"{type(scheme).__name__} sends sums of outer products, and {request} is none. {WHAT_WORKS}"
    )


class Ledger:
    """Holds the products of the backward passes since the gradient was last set to zero."""

    def __init__(self) -> None:
        self.entries: list[Products] = []
        self._pass, self._idle = -1, 0

    def note(self, products: Products, parameter: Tensor) -> None:
        """Records products. Call it during backward, before the gradient reaches the parameter."""
        current, gradient = torch._C._current_graph_task_id(), parameter.grad
        if self.entries and current != self._pass and (gradient is None or not gradient.any()):
            self.entries = []
        self._pass = current
        self.entries.append(
            Products(products.left.detach(), products.right.detach().clone(), products.groups)
        )

    def forget_if_idle(self) -> None:
        """Counts a step of an optimizer that does not hold this weight.

        After many such steps in which nothing used the entries, it drops them so that they do not
        pile up.
        """
        self._idle += 1
        if self._idle > _MOST_IDLE:
            self.entries = []

    def share(self, weight: float) -> None:
        """Gives every process the entries of all. This process's are first scaled by `weight`."""
        parts: list[list[Products]] = [[] for _ in range(distributed.get_world_size())]
        distributed.all_gather_object(parts, [entry.times(weight) for entry in self.entries])
        self.entries = [entry for part in parts for entry in part]

    def explain(self, request: Tensor, rounding: float) -> Products | None:
        """Returns the entries, scaled to add up to the request, or None if no scale does that.

        The scale combines the learning rate, any loss scaler and any clipping by norm. It is found
        by multiplying both sides by two random vectors, which is cheaper than forming the sum.
        `rounding` is the error of each element of the request.
        """
        self._idle = 0
        if not self.entries:
            return None
        lefts, rights, (groups, *_) = zip(*self.entries, strict=True)
        left, right = _joined(lefts, request), _joined(rights, request)
        matrix = request.view(len(request), -1)
        rows, columns = (_probe(size).to(request) for size in matrix.shape)
        down = Products(left, right @ columns[:, None], groups).dense().flatten()
        across = (left.view(-1, len(rows)) * rows).view_as(left).sum(1) @ right
        both = (matrix @ columns, rows @ matrix), (down, across)
        asked, known = (torch.cat(parts).cpu().double().numpy() for parts in both)
        scale = float(asked @ known) / (float(known @ known) or 1)
        # A GPU multiplies with shorter mantissas by default.
        precision = max(4 * torch.finfo(lefts[0].dtype).eps, 1e-4 if request.is_cpu else 1e-2)
        allowed = precision * np.linalg.norm(asked) + rounding * math.sqrt(request.numel())
        fits = np.linalg.norm(asked - scale * known) <= allowed
        return Products(scale * left, right, groups) if fits else None


def _joined(tensors: tuple[Tensor, ...], like: Tensor) -> Tensor:
    return (tensors[0] if len(tensors) == 1 else torch.cat(tensors)).to(like).contiguous()


@functools.lru_cache(256)
def _probe(size: int) -> Tensor:
    return uniform(size, torch.arange(size, device="cpu")) - 0.5
