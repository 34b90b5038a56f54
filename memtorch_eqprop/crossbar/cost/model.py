"""Turns what the crossbars have counted into events on a chip, and those into energy and time."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from memtorch_eqprop.crossbar.array import Crossbar
from memtorch_eqprop.crossbar.cost.prices import Prices
from memtorch_eqprop.ops.settings import Count

LEFT_OUT = (
    "neurons, biases, a rule's own arithmetic, moving data between arrays, leakage and the heat "
    "of half-selected devices"
)
PARTS = (
    "pulses",
    "reads",
    "input_converters",
    "output_converters",
    "lines",
    "arithmetic",
    "memory",
)
EVENTS = ("array_reads", "line_drives", "write_cycles", "digital_operations", "memory_accesses")


@dataclass(frozen=True)
class Cost:
    """What a piece of work takes on a chip.

    Attributes:
        counts: Each of `EVENTS`, and conversions by width, such as `output_conversions/8_bits`.
        parts: The joules of each of `PARTS`.
        latency: Seconds, if a layer's rows, columns and tiles work at once and the layers in turn.
    """

    counts: Mapping[str, float] = field(default_factory=dict)
    parts: Mapping[str, float] = field(default_factory=dict)
    latency: float = 0.0

    @property
    def energy(self) -> float:
        """In joules."""
        return sum(self.parts.values(), 0.0)

    def metrics(self) -> dict[str, float]:
        """Returns every figure by name."""
        parts = {f"energy/{name}": joules for name, joules in self.parts.items()}
        return {"energy": self.energy, "latency": self.latency, **parts, **self.counts}

    def __str__(self) -> str:
        largest = sorted(self.parts.items(), key=lambda part: -part[1])
        shares = [
            f"{name.replace('_', ' ')} {joules / self.energy:.0%}"
            for name, joules in largest
            if joules > 0.005 * self.energy
        ]
        whole = f"{self.energy:.3g} J in {self.latency:.3g} s"
        return f"{whole}: {', '.join(shares)}" if shares else whole


def total(costs: Iterable[Cost], divisor: int = 1) -> Cost:
    """Returns the sum of the costs, divided by `divisor`."""
    counts: Counter[str] = Counter()
    parts: Counter[str] = Counter()
    latency = 0.0
    for cost in costs:
        counts.update(cost.counts)
        parts.update(cost.parts)
        latency += cost.latency
    if divisor == 1:  # which keeps the counts whole
        return Cost(dict(counts), dict(parts), latency)
    each = [{name: value / divisor for name, value in sums.items()} for sums in (counts, parts)]
    return Cost(each[0], each[1], latency / divisor)


def of_training(crossbar: Crossbar, prices: Prices) -> Cost:
    return _priced(crossbar, crossbar.tally.tolist(), int(crossbar.pulses.sum()), prices)


def of_reads(crossbar: Crossbar, forward: int, backward: int, prices: Prices) -> Cost:
    tally = [0] * len(Count)
    tally[Count.FORWARD_READS], tally[Count.BACKWARD_READS] = forward, backward
    return _priced(crossbar, tally, 0, prices, crossbar.sensed_in_inference)


def _priced(
    crossbar: Crossbar, tally: Sequence[int], pulses: int, prices: Prices, sensed: bool = True
) -> Cost:
    """Returns the cost of the events in a tally.

    A row belongs to an output, and a column to an input. A pair of lines counts as one.
    """
    forward, backward = tally[Count.FORWARD_READS], tally[Count.BACKWARD_READS]
    row_reads, column_reads = tally[Count.ROW_READS], tally[Count.COLUMN_READS]
    reading, groups = crossbar.reading, crossbar.groups
    rows, columns = len(crossbar.g_pos), crossbar.g_pos[0].numel()
    down, across = (math.ceil(n / (reading.tile or n)) for n in (rows // groups, columns))

    fed = forward * crossbar.driven  # the reads that begin at this array's own drivers
    inputs = fed * columns * groups + backward * rows
    # Each tile converts its own outputs, and those are added digitally.
    outputs = forward * rows * across + backward * columns * groups * down
    sums = outputs - forward * rows - backward * columns * groups
    outputs = outputs * sensed + row_reads * columns + column_reads * rows
    drives = (fed * columns * groups + column_reads * groups) * down
    drives += (backward * rows + row_reads) * across
    # A cycle of a write by rows drives its row, and a column for each pulse.
    drives += (
        tally[Count.TRAIN_DRIVES] + tally[Count.ROW_CYCLES] + pulses - tally[Count.TRAIN_PULSES]
    )
    arrays = (forward + backward) * groups * down * across
    arrays += row_reads * across + column_reads * groups * down
    cycles = tally[Count.ROW_CYCLES] + tally[Count.TRAIN_CYCLES]
    operations, accesses = tally[Count.OPERATIONS] + sums, tally[Count.ACCESSES]
    input_bits, output_bits = (b or prices.bits for b in (reading.input_bits, reading.output_bits))

    siemens = float(crossbar.g_pos.sum() + crossbar.g_neg.sum())
    driven = prices.activity * (fed + backward) + row_reads / rows + column_reads / columns
    joules = (
        pulses * crossbar.memristor.energy_per_pulse,
        (reading.voltage or prices.read_voltage) ** 2 * reading.duration * siemens * driven,
        inputs * input_bits * prices.input_conversion,
        outputs * 2.0 ** (output_bits - 8) * prices.output_conversion,
        drives * prices.line_drive,
        operations * prices.operation,
        accesses * prices.access,
    )
    counts = dict(zip(EVENTS, (arrays, drives, cycles, operations, accesses), strict=True))
    counts[f"input_conversions/{input_bits}_bits"] = inputs
    counts[f"output_conversions/{output_bits}_bits"] = outputs
    reads = fed + backward + row_reads + column_reads
    latency = (
        reads * (reading.duration + prices.conversion_time)
        + cycles * crossbar.memristor.pulse_width
        + operations / prices.operations_per_second
    )
    return Cost(counts, dict(zip(PARTS, joules, strict=True)), latency)
