"""The native forms of a write and a read. `Crossbar` defines them, and chooses between them."""

from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop.ops.library import fake, native
from memtorch_eqprop.ops.settings import CrossbarState, Products, joined


def program(crossbar: CrossbarState, request: Tensor) -> None:
    """One write: turns a finite requested weight change into pulses."""
    native.program(request.contiguous(), *crossbar.arguments())


@fake("program")
def _program(*_: Any) -> None:
    pass


def send_products(crossbar: CrossbarState, products: Products) -> bool:
    """Makes one write by the crossbar's scheme. Returns False, unsent, if a value is not finite."""
    left, right = products.left.contiguous(), products.right.contiguous()
    return bool(native.send_products(left, right, products.groups, *joined([crossbar])))


@fake("send_products")
def _send_products(left: Tensor, *_: Any) -> Tensor:
    return left.new_empty((), dtype=torch.int64)


def follow(crossbar: CrossbarState, weight: Tensor, baseline: Tensor) -> int:
    """Requests `weight - baseline`, and then sets both to what the devices hold.

    Returns the number of writes: 0 if the two were equal, and -1 if the request was not finite.
    """
    return int(native.follow.default(weight, baseline, *crossbar.arguments()))


@fake("follow")
def _follow(weight: Tensor, *_: Any) -> Tensor:
    return weight.new_empty((), dtype=torch.int64)


def read(g_pos: Tensor, g_neg: Tensor, gain: float, parameter: Tensor) -> tuple[Tensor, bool]:
    """Returns `Crossbar.weight()`, and whether the parameter equals it, in one pass over them."""
    weight, same = native.read.default(g_pos, g_neg, gain, parameter)
    return weight, bool(same)


@fake("read")
def _read(g_pos: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return torch.empty_like(g_pos), g_pos.new_empty((), dtype=torch.int64)
