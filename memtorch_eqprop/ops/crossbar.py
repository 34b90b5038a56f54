"""The native forms of a write and a read. `Crossbar` defines them, and chooses between them."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from memtorch_eqprop.ops.library import fake, native
from memtorch_eqprop.ops.settings import CrossbarState, Products, PulseSettings, joined


def program(crossbar: CrossbarState, request: Tensor) -> None:
    """One write: turns a finite requested weight change into pulses."""
    native.program(request.contiguous(), *crossbar.arguments())


def send_products(crossbar: CrossbarState, products: Products) -> bool:
    """Makes one write by the crossbar's scheme. Returns False, unsent, if a value is not finite."""
    left, right = products.left.contiguous(), products.right.contiguous()
    sent = native.send_products.default(left, right, products.groups, *joined([crossbar]))
    increment_version(crossbar[:2])  # a scheme may read the array again within the write
    return bool(sent)


def send_pulses(crossbar: CrossbarState, counts: list[Tensor | None], burst: int) -> bool:
    """Sends a count to each device of each side. Returns False, unsent, if one is not valid."""
    sent = native.send_pulses.default(*counts, burst, *crossbar.arguments())
    increment_version(crossbar[:2])
    return bool(sent)


def move_devices(
    devices: tuple[Tensor, ...], burst: int, settings: PulseSettings, seed: int, writes: int
) -> Tensor:
    """Returns the conductances after a burst. `devices` holds those before it, the pulses so far
    and the burst's, all of shape (2, places) in float64, and then the places."""
    arguments = (tensor.contiguous() for tensor in devices)
    return native.move_devices.default(*arguments, burst, settings.numbers(), seed, writes)


def follow(crossbar: CrossbarState, weight: Tensor, baseline: Tensor) -> int:
    """Requests `weight - baseline`, and then sets both to what the devices hold.

    Returns the number of writes: 0 if the two were equal, and -1 if the request was not finite.
    """
    return int(native.follow.default(weight, baseline, *crossbar.arguments()))


def read(g_pos: Tensor, g_neg: Tensor, gain: float, parameter: Tensor) -> tuple[Tensor, bool]:
    """Returns `Crossbar.weight()`, and whether the parameter equals it, in one pass over them."""
    weight, same = native.read.default(g_pos, g_neg, gain, parameter)
    return weight, bool(same)


def _count(*_: Any) -> Tensor:
    return torch.empty((), dtype=torch.int64, device="cpu")


for op in ("send_products", "send_pulses", "follow"):
    fake(op)(_count)
fake("program")(lambda *_: None)
fake("move_devices")(lambda g, *_: torch.empty_like(g))
fake("read")(lambda g_pos, *_: (torch.empty_like(g_pos), _count()))
