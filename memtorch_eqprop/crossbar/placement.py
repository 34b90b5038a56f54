"""The conductances that an array starts from."""

import torch
from torch import Tensor

from memtorch_eqprop.crossbar.layout import Layout
from memtorch_eqprop.devices.model import DeviceModel, Devices
from memtorch_eqprop.ops import streams
from memtorch_eqprop.ops.precision import float64_home
from memtorch_eqprop.ops.random import Draws, fork

_CHUNK = 1 << 16  # pairs placed at a time, which keeps the temporaries in the cache


def written(
    model: DeviceModel, pairs: Devices, difference: Tensor, rest: str | None, random: Draws
) -> Tensor:
    """Returns conductances (2, pairs) that are `difference` apart, with the model's write error.

    `rest` is "middle" to centre each pair in its range, or "low" to keep one device at the bottom.
    None means that there are no negative devices.
    """

    def nearest(side: int, g: Tensor) -> Tensor:
        d = Devices(**{name: trait[side] for name, trait in vars(pairs).items()})
        level = ((g - d.low) / (d.high - d.low)).clamp(0, 1)
        return d.conductance((level * d.steps).round() / d.steps if model.levels else level)

    if rest is None:
        negative = torch.zeros_like(pairs.low[1])
    elif rest == "low":
        negative = nearest(1, nearest(0, pairs.low[1] + difference) - difference)
    else:
        middle = (pairs.low + pairs.high).sum(0) / 4
        negative = nearest(1, nearest(0, middle + difference / 2) - difference)
    g = torch.stack([nearest(0, negative + difference), negative])
    if (deviation := model.write_error(g)) is None:
        return g
    g = (g + deviation * random.normal() * (pairs.stuck == 0)).maximum(pairs.low)
    return g if rest else torch.stack([g[0], negative])


def place(crossbar: Layout, weight: Tensor) -> None:
    """Sets each pair as near to `weight` as its levels allow."""
    model, size = crossbar.memristor, weight.numel()
    g_pos, g_neg = (side.view(-1) for side in crossbar.members()[0])
    wanted = weight.flatten().to(float64_home(g_pos.device)) / crossbar.gain
    if model.ideal:
        g_pos.copy_(wanted.relu())
        g_neg.copy_((-wanted).relu() * crossbar.paired)
        return crossbar.reconcile()

    rest = getattr(crossbar.programming, "rest", "middle") if crossbar.paired else None
    key = fork(int(crossbar.seed), int(crossbar.writes) + 1, streams.WRITE_ERRORS)
    for first in range(0, size, _CHUNK):
        left = wanted[first : first + _CHUNK]
        for member in range(model.parallel):  # each takes its share of what the others have left
            difference = left / (model.parallel - member)
            part = slice(start := member * size + first, start + len(left))
            places = start + torch.arange(len(left), device=wanted.device)
            random = Draws(key, torch.stack([2 * places, 2 * places + 1]))
            positive, negative = written(
                model, crossbar.member_devices(places), difference, rest, random
            )
            g_pos[part].copy_(positive.to(g_pos.dtype))
            g_neg[part].copy_(negative.to(g_pos.dtype))
            left = left - (positive - negative)
    crossbar.reconcile()


def switch(crossbar: Layout, on: Tensor) -> None:
    """Puts each side of each pair at the top of its range where `on`, else at the bottom."""
    model = crossbar.memristor
    on = on.flatten(1).repeat(1, model.parallel).to(float64_home(crossbar.g_pos.device))
    if model.ideal:
        g = on * (crossbar.max_weight / crossbar.gain)
    else:
        g = crossbar.member_devices(torch.arange(on.shape[1], device=on.device)).conductance(
            on.double()
        )
    for own, new in zip(crossbar.members()[0], g, strict=True):
        own.copy_(new.view_as(own).to(own.dtype)).mul_(crossbar.present())
    crossbar.reconcile()
