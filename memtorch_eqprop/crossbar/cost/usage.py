"""What a model has cost, and where training has left its devices."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from memtorch_eqprop._errors import check_number, warn
from memtorch_eqprop.calls.meanings import calls
from memtorch_eqprop.crossbar.array import Crossbar
from memtorch_eqprop.crossbar.cost import counters
from memtorch_eqprop.crossbar.cost import model as cost
from memtorch_eqprop.crossbar.cost.model import Cost
from memtorch_eqprop.crossbar.cost.prices import PricesLike, as_prices
from memtorch_eqprop.ops.settings import Count

METRICS = ("digital_values_per_synapse", "most_pulses", "worn", "chip/*")


@dataclass(frozen=True)
class Chip:
    """What a chip would spend, with the circuits around its arrays, and how its devices have worn.

    Attributes:
        training: The cost of all training so far. It is None on ideal devices, and if some of the
            training was done by a release that did not count it.
        inference: For one sample, if there was an example to run.
        digital_values_per_synapse: What the update schemes hold.
        most_pulses: The largest number of pulses that any one device has had.
        worn: How many devices have reached the end of their endurance.
    """

    training: Cost | None = None
    inference: Cost | None = None
    digital_values_per_synapse: float = 0.0
    most_pulses: int = 0
    worn: int = 0

    def metrics(self) -> dict[str, float]:
        """Returns every figure by the name that it has in a run."""
        found = {name: getattr(self, name) for name in METRICS[:3]}
        for work, spent in (("training", self.training), ("inference", self.inference)):
            found |= {f"chip/{work}/{k}": v for k, v in (spent.metrics() if spent else {}).items()}
        return found

    def rows(self) -> dict[str, str]:
        """Returns the lines of a summary, by heading."""
        rows = {}
        if self.most_pulses:
            worn = f"; {self.worn:,} devices are worn out" if self.worn else ""
            rows["wear"] = f"the most-pulsed device had {self.most_pulses:,} pulses{worn}"
        if self.training or self.inference:
            rows["chip, training"] = str(
                self.training or "not counted by the release that began it"
            )
            rows |= {"chip, inference": str(self.inference)} if self.inference else {}
            rows["digital values"] = f"{self.digital_values_per_synapse:.3g} for each synapse"
            rows["not counted"] = cost.LEFT_OUT
        return rows


@dataclass(frozen=True)
class Usage:
    """What a model's devices have dissipated, and in `chip` what all else has cost.

    Attributes:
        pulses: How many pulses have been sent.
        energy: The energy of those pulses, in joules.
        seconds: Their length, if they were sent one by one.
        read_energy: Joules of the reads, or None unless a `Reading` gives their voltage.
        chip: The cost including drivers, converters and controller. It is not a dataclass field.
    """

    pulses: int
    energy: float
    seconds: float
    read_energy: float | None = None
    chip = Chip()

    def metrics(self) -> dict[str, float]:
        """Returns every figure by the name that it has in a run."""
        reads = {} if self.read_energy is None else {"read_energy": self.read_energy}
        return {"pulses": self.pulses, "energy": self.energy} | reads | self.chip.metrics()

    def rows(self) -> dict[str, str]:
        """Returns the lines of a summary, by heading."""
        reads = (
            "reads not counted" if self.read_energy is None else f"reads {self.read_energy:.3g} J"
        )
        return {
            "devices": f"{self.pulses:,} pulses, {self.energy:.3g} J; {reads} "
            "(leaves out drivers, converters, neurons and controller)"
        } | self.chip.rows()

    def __str__(self) -> str:
        (_, devices), *others = self.rows().items()
        return "\n".join([devices, *(f"{name}: {text}" for name, text in others)])


def crossbars(model: nn.Module) -> dict[str, Crossbar]:
    """Returns each distinct crossbar in the model, by the name of the module that owns it."""
    return {
        name.removesuffix(".crossbar"): module
        for name, module in model.named_modules()
        if isinstance(module, Crossbar)
    }


def weight_arrays(model: nn.Module) -> dict[str, Crossbar]:
    """Returns `crossbars(model)` without the arrays that belong to an update scheme."""
    found = crossbars(model)
    owned = {part for crossbar in found.values() for part in crossbar.scheme.modules()}
    return {name: crossbar for name, crossbar in found.items() if crossbar not in owned}


def usage(
    model: nn.Module, example: Any = None, *, samples: int | None = None, prices: PricesLike = None
) -> Usage:
    """Returns the pulses, reads and other costs of all the model's crossbars, added up.

    Args:
        model: Any module.
        example: Data for the cost of one inference, which is the mean over its samples. It is a
            tensor, a tuple of the model's arguments or a dict of keyword arguments, with or without
            labels, or a list or loader of those. It runs on a copy of the model.
        samples: How many the example holds in all, if the first axes do not count them.
        prices: A file like crossbar/cost/prices.yaml, or some of its fields.
    """
    return usage_with(model, None if example is None else metered(model, example, samples), prices)


def metered(model: nn.Module, example: Any, samples: int | None = None) -> counters.Meter:
    """Runs a copy of the model on the example, and returns a meter with the reads that it took."""
    if samples is not None:
        check_number("samples", samples, 1, whole=True)
    # A module may have kept an activation, which deepcopy would refuse.
    kept = tree_leaves([list(vars(module).values()) for module in model.modules()])
    detached = {id(t): t.detach() for t in kept if isinstance(t, Tensor) and not t.is_leaf}
    twin, counted = copy.deepcopy(model, detached).eval(), 0
    with counters.metering() as meter, torch.no_grad():
        for call in calls(twin, example, "The example", counters.uncounted, as_arguments=True):
            twin(*call.args, **call.kwargs)
            counted += call.samples
    if samples is None and any(getattr(m, "batch_first", None) is False for m in model.modules()):
        warn(
            f"The example's first axis is taken for its {counted} samples, but a layer has "
            "batch_first=False. Give usage the number of samples.",
            stacklevel=3,
        )
    meter.inferences = samples or counted
    return meter


def usage_with(model: nn.Module, meter: counters.Meter | None, prices: PricesLike) -> Usage:
    """Returns the model's `Usage`, with the cost of inference taken from the meter."""
    arrays, prices = crossbars(model).values(), as_prices(prices)
    counts = [(int(c.pulses.sum()), c.memristor) for c in arrays]
    meters = [float(c.read_energy) for c in arrays if c.reading.voltage]
    real = [c for c in arrays if c.takes_pulses]
    counted = real and not any(c.tally[Count.UNCOUNTED] for c in real)
    reads = meter.reads.items() if meter and meter.inferences else ()
    inferred = [cost.of_reads(c, *ways, prices) for c, ways in reads if c.takes_pulses]  # type: ignore[call-arg,arg-type]
    sizes = {c: c.g_pos.numel() for c in weight_arrays(model).values() if c.takes_pulses}
    values = sum(size * c.scheme.digital_values(size) for c, size in sizes.items())
    spent = Usage(
        pulses=sum(n for n, _ in counts),
        energy=sum((n * memristor.energy_per_pulse for n, memristor in counts), 0.0),
        seconds=sum((n * memristor.pulse_width for n, memristor in counts), 0.0),
        read_energy=sum(meters) if meters else None,
    )
    vars(spent)["chip"] = Chip(
        training=cost.total(cost.of_training(c, prices) for c in real) if counted else None,
        inference=cost.total(inferred, meter.inferences) if meter and inferred else None,
        digital_values_per_synapse=values / (sum(sizes.values()) or 1),
        most_pulses=max((int(c.members()[1].max()) for c in real), default=0),
        worn=sum(sum(_worn(c)) for c in real if c.memristor.endurance),
    )
    return spent


def _worn(crossbar: Crossbar) -> Iterator[int]:
    size, pulses = crossbar.g_pos.numel(), crossbar.members()[1].flatten(1)
    for first in range(0, size, 1 << 16):
        pairs = torch.arange(first, min(first + (1 << 16), size), device=pulses.device)
        places = crossbar.places(pairs)
        life = crossbar.member_devices(places).life
        yield int((pulses[:, places].to(life.device) >= life.clamp(min=1)).sum())


def survey(crossbar: Crossbar, most: int = 20_000) -> tuple[Tensor, float]:
    """Returns the conductances (sides, pairs) of a sample, and the share that is saturated."""
    count = crossbar.g_pos.numel()
    # A prime stride visits every row and column evenly.
    pairs = torch.arange(min(count, most), device=crossbar.g_pos.device) * 1_000_000_007 % count
    pairs = pairs[crossbar.present().take(pairs)]
    g = torch.stack([crossbar.g_pos.take(pairs), crossbar.g_neg.take(pairs)])[: crossbar.sides]
    if not crossbar.takes_pulses or len(pairs) == 0:
        return g, 0.0
    devices = crossbar.devices(pairs)
    g = g.to(devices.low.device)
    low, high = devices.low[: len(g)], devices.high[: len(g)]
    # A single device at the bottom is a synapse that is not needed, and not one out of room.
    room = torch.minimum(g - low, high - g) if crossbar.paired else high - g
    return g, float((room <= 1e-6 * high).float().mean())
