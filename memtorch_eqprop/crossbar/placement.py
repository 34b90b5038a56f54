"""Sets conductances without pulses: every way to start an array ends here."""

from collections.abc import Iterable, Iterator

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
    wanted = weight.flatten().to(float64_home(crossbar.g_pos.device)) / crossbar.gain
    if crossbar.takes_pulses:
        _put(crossbar, _nearest(crossbar, wanted))
    else:
        _put(crossbar, [(0, (wanted.relu(), (-wanted).relu() * crossbar.paired))])


def switch(crossbar: Layout, on: Tensor) -> None:
    """Puts each side of each pair at the top of its range where `on`, else at the bottom."""
    parallel, home = crossbar.memristor.parallel, float64_home(crossbar.g_pos.device)
    on = on.flatten(1).repeat(1, parallel).to(home)
    if crossbar.takes_pulses:
        g = crossbar.member_devices(torch.arange(on.shape[1], device=home)).conductance(on.double())
    else:
        g = on * (crossbar.max_weight / crossbar.gain)
    _put(crossbar, [(0, g * crossbar.present().flatten().repeat(parallel).to(home))])


def _nearest(crossbar: Layout, wanted: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Yields the runs of members whose pairs come nearest to these differences, in siemens."""
    model, size = crossbar.memristor, len(wanted)
    rest = getattr(crossbar.programming, "rest", "middle") if crossbar.paired else None
    key = fork(int(crossbar.seed), int(crossbar.writes) + 1, streams.WRITE_ERRORS)
    for first in range(0, size, _CHUNK):
        left = wanted[first : first + _CHUNK]
        for member in range(model.parallel):  # each takes its share of what the others have left
            start, share = member * size + first, left / (model.parallel - member)
            places = start + torch.arange(len(left), device=wanted.device)
            random = Draws(key, torch.stack([2 * places, 2 * places + 1]))
            yield start, (g := written(model, crossbar.member_devices(places), share, rest, random))
            left = left - (g[0] - g[1])


def _put(crossbar: Layout, runs: Iterable[tuple[int, Iterable[Tensor]]]) -> None:
    """Sets members without a pulse. A run is its first flat index, and each side's conductances."""
    for start, sides in runs:
        for own, g in zip(crossbar.members()[0], sides, strict=True):
            own.view(-1)[start : start + len(g)].copy_(g.to(own.dtype))
    crossbar.reconcile()
