"""The single devices of a crossbar that has several in parallel (Boybat et al. 2018)."""

import torch
from torch import Tensor, nn

from memtorch_eqprop.devices.model import Devices
from memtorch_eqprop.ops.kernels import has_kernel


@has_kernel
class Bank(nn.Module):
    """Holds each parallel device. The crossbar's conductances and pulse counts are their sums.

    Attributes:
        g, pulses: Of shape (2, devices in parallel, *weight.shape), with the positive side first.
    """

    g: Tensor
    pulses: Tensor

    def __init__(self, like: Tensor, parallel: int) -> None:
        super().__init__()
        self.register_buffer("g", like.new_zeros(2, parallel, *like.shape))
        self.register_buffer("pulses", torch.zeros_like(self.g, dtype=torch.int32))


def summed(values: Tensor, parallel: int) -> Tensor:
    """Returns the sum over each side's parallel devices: shape (2, members) becomes (2, pairs)."""
    return values.unflatten(1, (parallel, -1)).sum(1) if parallel > 1 else values


def as_one(members: Devices, parallel: int) -> Devices:
    """Returns the traits that each side of a pair has as a whole."""
    if parallel == 1:
        return members
    ends = (members.conductance(torch.full_like(members.low, end)) for end in (0, 1))
    low, high = (summed(end, parallel) for end in ends)
    stuck = (summed(members.stuck.abs(), parallel) == parallel).to(low)
    return Devices(low=low, high=high, steps=summed(members.steps, parallel), stuck=stuck)


def dealt(count: Tensor, parallel: int, first: Tensor) -> Tensor:
    """Returns each parallel device's share of the pulses, of shape (2, members).

    The pulses are dealt out in turn, like cards, beginning with device number `first`.
    """
    place = (torch.arange(parallel, device=count.device)[:, None] - first) % parallel
    size = count.abs()[:, None]
    whole = size.floor()
    share = ((whole - place) / parallel).ceil() + (size - whole) * (place == whole % parallel)
    return (count.sign()[:, None] * share).flatten(1)
