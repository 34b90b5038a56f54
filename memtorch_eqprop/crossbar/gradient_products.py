"""The outer products behind a weight's gradient, for the schemes that need them.

A torch optimizer hands back only a matrix, so the backward pass notes its products here.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.ops.random import uniform
from memtorch_eqprop.ops.settings import Products
from memtorch_eqprop.ops.torch_internals import backward_pass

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
        current, gradient = backward_pass(), parameter.grad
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

    def explain(self, request: Tensor, rounding: float) -> Products | None:
        """Returns the entries, scaled to add up to the request, or None if no scale does that.

        The scale combines the learning rate, any loss scaler and any clipping by norm. It is found
        by multiplying both sides by two random vectors, which is cheaper than forming the sum.
        If the terms nearly cancel, rounding spoils that test, and the sum is formed after all.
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
        asked, known = (torch.cat(parts) for parts in both)
        # A GPU multiplies with shorter mantissas by default.
        precision = max(4 * torch.finfo(lefts[0].dtype).eps, 1e-4 if request.is_cpu else 1e-2)
        fit = functools.partial(_scale, precision, rounding * math.sqrt(request.numel()))
        if (scale := fit(asked, known)) is None:
            scale = fit(request, *self._added_up(request))
        return None if scale is None else Products(scale * left, right, groups)

    def _added_up(self, like: Tensor) -> tuple[Tensor, float]:
        """Returns the entries' sum as the backward passes formed it, and so with the same rounding.

        It also returns the norm by which another order of the additions could change that sum.
        """
        total, doubt = torch.zeros_like(like), 0.0
        for entry in self.entries:
            with torch.autocast(entry.left.device.type, enabled=False):
                part = entry.dense().to(like).view_as(like)
            total += part
            sizes = torch.mul(*(side.to(like).norm(dim=1) for side in entry[:2]))
            doubt += torch.finfo(entry.left.dtype).eps * float(part.norm())
            doubt += 16 * torch.finfo(like.dtype).eps * float(sizes.norm())
        return total, doubt


def _scale(
    precision: float, slack: float, asked: Tensor, known: Tensor, doubt: float = 0
) -> float | None:
    """Returns the factor that turns `known` into `asked`, or None if there is none.

    They may differ by the share `precision`, and by the norms `slack` of the one and `doubt` of the
    other.
    """
    a, k = (each.flatten().cpu().double().numpy() for each in (asked, known))
    scale = float(a @ k) / (float(k @ k) or 1)
    allowed = precision * np.linalg.norm(a) + slack + abs(scale) * doubt
    return scale if np.linalg.norm(a - scale * k) <= allowed else None


def _joined(tensors: tuple[Tensor, ...], like: Tensor) -> Tensor:
    return (tensors[0] if len(tensors) == 1 else torch.cat(tensors)).to(like).contiguous()


@functools.lru_cache(256)
def _probe(size: int) -> Tensor:
    return uniform(size, torch.arange(size, device="cpu")) - 0.5
