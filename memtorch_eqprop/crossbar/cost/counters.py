"""Counts what a crossbar's circuits do: in its own tally while it learns, or on a meter."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor, nn

from memtorch_eqprop.crossbar.layout import Layout
from memtorch_eqprop.ops.settings import Count
from memtorch_eqprop.ops.torch_internals import transforming
from memtorch_eqprop.ops.transforms import add_to


@dataclass
class Meter:
    """The reads of each crossbar, forward and backward, and how many inferences they served."""

    reads: dict[Layout, list[int]] = field(default_factory=dict)
    inferences: int = 0


_meters: list[Meter] = []


@contextmanager
def metering() -> Iterator[Meter]:
    """Yields a meter. While it is open, every read counts on it as a read for inference."""
    _meters.append(Meter())
    try:
        yield _meters[-1]
    finally:
        _meters.pop()


@contextmanager
def uncounted(model: nn.Module) -> Iterator[None]:
    """Runs the block without gradients, and leaves no trace of its reads on the crossbars."""
    arrays = [module for module in model.modules() if isinstance(module, Layout)]
    with torch.no_grad(), metering(), reads_undone(arrays):
        yield


@contextmanager
def reads_undone(crossbars: Iterable[Layout]) -> Iterator[None]:
    """Afterwards, puts back their numbers of reads and the energy of those."""
    kept = {meter: meter.clone() for c in crossbars for meter in (c.reads, c.read_energy)}
    try:
        yield
    finally:
        for meter, value in kept.items():
            meter.copy_(value)


def add(crossbar: Layout, count: Count, amount: Tensor | int) -> None:
    add_each(crossbar, {count: amount})


def add_each(crossbar: Layout, amounts: Mapping[Count, Tensor | int]) -> None:
    tally = crossbar.tally
    if torch.compiler.is_compiling():
        for count, amount in amounts.items():
            tally[int(count)] += amount
    elif transforming() or not tally.is_cpu:
        for count, amount in amounts.items():
            add_to(tally[count], amount)
    else:
        counts = tally.numpy().data  # which is twenty times as quick
        for count, amount in amounts.items():
            counts[count] += int(amount)


def count_reads(
    crossbar: Layout, forward: Tensor | int, backward: Tensor | int = 0, *, learning: bool
) -> None:
    """Counts vectors that went through the array, if they served learning or a meter is on."""
    if _meters:
        reads = _meters[-1].reads.setdefault(crossbar, [0, 0])
        reads[:] = reads[0] + int(forward), reads[1] + int(backward)
    elif learning:
        add_each(crossbar, {Count.FORWARD_READS: forward, Count.BACKWARD_READS: backward})


def count_inferences(crossbar: Layout, count: int) -> None:
    """Counts inferences of a whole network on the open meter. Give any one of its crossbars."""
    if _meters and crossbar.takes_pulses:
        _meters[-1].inferences += count


def count_products(crossbar: Layout, terms: int) -> None:
    """Counts the digital work of summing outer products, if the scheme takes a dense request."""
    if not crossbar.takes_products:
        add(crossbar, Count.OPERATIONS, terms * crossbar.g_pos.numel())


class Wiring(NamedTuple):
    """How a relaxing network uses one crossbar.

    Attributes:
        vectors: How many vectors one sample sends in a read, such as a convolution's patches.
        clamped: Whether its input is held, so that it is read once in a phase and not in each step.
        both_ways: Whether each step also reads it backward.
    """

    crossbar: Layout
    vectors: int = 1
    clamped: bool = False
    both_ways: bool = True


def count_phases(
    wirings: Iterable[Wiring], phases: int, steps: Tensor | int, *, learning: bool
) -> None:
    """Counts the reads of relaxations. Both numbers are totals over the samples."""
    for crossbar, vectors, clamped, both_ways in wirings:
        forward = vectors * (phases if clamped else steps)
        count_reads(crossbar, forward, forward * (both_ways and not clamped), learning=learning)


def count_contrasts(wiring: Wiring, samples: int) -> None:
    """Counts EqProp's outer products: two for each sample, or one if the input is held fixed."""
    held = wiring.clamped and wiring.crossbar.driven
    count_products(wiring.crossbar, samples * wiring.vectors * (1 if held else 2))
