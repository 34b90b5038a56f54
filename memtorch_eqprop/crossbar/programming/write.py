"""One write to a crossbar: what an update scheme sends its pulses through.

Whatever the scheme, a kernel moves a built-in device.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.crossbar import bank
from memtorch_eqprop.crossbar.cost import counters
from memtorch_eqprop.crossbar.layout import Layout
from memtorch_eqprop.crossbar.programming.half_select import HalfPulses
from memtorch_eqprop.crossbar.programming.records import native_state, pulse_settings
from memtorch_eqprop.devices.model import DeviceModel, Devices
from memtorch_eqprop.ops import crossbar as native
from memtorch_eqprop.ops import features, streams
from memtorch_eqprop.ops.kernels import Kernel, has_kernel, named
from memtorch_eqprop.ops.precision import float64_home
from memtorch_eqprop.ops.random import Draws, fork, random_bits
from memtorch_eqprop.ops.settings import Count

NOT_FINITE = (
    "The requested weights hold NaN or infinity, so no pulse was sent. "
    "Check the inputs, or lower the learning rate."
)
TRAINS = Kernel("pulses", features.DEVICE | {features.TRAINS, features.GROUPS})
_PULSES = Kernel("pulses", TRAINS.supports | {features.MASK, features.SYMMETRY})
_DEVICES = Kernel("devices", _PULSES.supports | named("memristor", "parallel half_select"))


@has_kernel
class Write:
    """Sends pulses to the devices of one crossbar during one write, and counts them.

    Attributes:
        crossbar: For its `weight()`, its conductances and its `memristor`.
        step: What one pulse on one nominal device changes a weight by.
    """

    def __init__(self, crossbar: Any) -> None:
        self.crossbar, model = crossbar, crossbar.memristor
        self.key = fork(int(crossbar.seed), int(crossbar.writes) + 1)
        self.siemens = (model.g_max - model.g_min) / model.steps  # of one such pulse
        self.step = crossbar.gain * self.siemens
        self._bursts = 0
        self._halved = model.half_selected()
        self.halves = self._halved and HalfPulses(crossbar.g_pos, crossbar.groups)

    def runs_on(self, kernel: Kernel, *tensors: Tensor) -> bool:
        """Returns whether this kernel may send its pulses."""
        parts = self, self.crossbar, self.crossbar.memristor
        return self.crossbar.takes_pulses and kernel.serves(parts, self.crossbar.g_pos, *tensors)

    @property
    def random(self) -> Draws:
        """Random numbers in the shape of the weights, which are new in each write."""
        g = self.crossbar.g_pos
        index = torch.arange(g.numel(), device=g.device).view(g.shape)
        return Draws(fork(self.key, streams.SCHEME), index)

    def pulse(self, positive: Tensor | float = 0, negative: Tensor | float = 0) -> None:
        """Sends pulses to the positive and the negative device of each pair, and counts them.

        Each argument has the shape of the weights. A positive number means so many set pulses, and
        a negative one reset pulses. A weight rises with its positive device, and falls with the
        other.
        """
        crossbar, burst = self.crossbar, self._bursts
        self._bursts += 1
        sides = [self._counts(positive), self._counts(negative)]
        if self.runs_on(_PULSES) and native.send_pulses(native_state(crossbar), sides, burst):
            return
        none = torch.zeros_like(crossbar.g_pos)
        counts = torch.stack([none if side is None else side for side in sides]).flatten(1)
        whole = crossbar.memristor.levels is None or counts.equal(counts.round())
        if not (whole and counts.abs().max() < 2**24):
            raise InputError(
                f"{type(crossbar.scheme).__name__} must send whole, finite numbers of pulses. "
                "Round them."
            )
        index = counts.any(0).nonzero().flatten()
        if len(index):
            with self.pairs(index) as pairs:
                pairs.pulse(counts[:, index].to(pairs.g.device).double(), burst)

    def _counts(self, count: Tensor | float) -> Tensor | None:
        """Returns a count for each device of one side, or None for a plain 0."""
        if isinstance(count, int) and not count:
            return None
        crossbar = self.crossbar
        counts = torch.as_tensor(count).to(crossbar.g_pos)
        if crossbar.mask is not None or crossbar.symmetric:
            counts = counts * crossbar.present()
        return counts.expand_as(crossbar.g_pos).contiguous()

    @contextmanager
    def pairs(self, index: Tensor, by_row: bool = True, reading: bool = False) -> Iterator["Pairs"]:
        """Yields a working copy of the pairs with these flat indices, and stores it afterwards.

        The copy can take several bursts of pulses.

        With `by_row`, that is counted as a write of one row after another, which with `reading`
        reads the row before each cycle. Otherwise the caller counts the cycles and half pulses.
        """
        crossbar = self.crossbar
        yield (pairs := Pairs(self, index, by_row))
        sent = pairs.put_back()
        if by_row:
            busiest = torch.zeros_like(sent[:1]).repeat(len(crossbar.g_pos))
            busiest.scatter_reduce_(0, index // crossbar.g_pos[0].numel(), sent, "amax")
            count_row_cycles(crossbar, busiest.sum(), reading)
        else:
            counters.add(crossbar, Count.TRAIN_PULSES, sent.sum())

    def finish(self) -> None:
        """Applies the half-voltage pulses that unselected devices saw: first set, then reset."""
        if not (self.halves and self._halved):
            return
        for reset, counts in enumerate(self.halves.counts.flatten(2)):
            index = (counts.any(0) & self.crossbar.present().flatten()).nonzero().flatten()
            pairs = Pairs(self, index, False, self._halved)
            pairs.move(
                (-counts if reset else counts)[:, index].to(pairs.g), streams.HALF_PULSES + reset
            )
            pairs.put_back()


def count_row_cycles(crossbar: Layout, cycles: Tensor, reading: bool) -> None:
    counters.add(crossbar, Count.ROW_CYCLES, cycles)
    counters.add(crossbar, Count.ROW_READS, cycles * reading)


class Pairs:
    """Some pairs in float64, in tensors of shape (2, pairs) with the positive devices first.

    Attributes:
        g, devices: The conductance and the traits of each side as a whole.
    """

    def __init__(
        self, write: Write, index: Tensor, by_row: bool, model: DeviceModel | None = None
    ) -> None:
        crossbar, home = write.crossbar, float64_home(index.device)
        self.write, self.index, self._by_row = write, index.to(home), by_row
        self._model = model = model or crossbar.memristor
        # The members are the single devices, of which a side has one unless some are in parallel.
        self._places = crossbar.places(index)
        g, pulses = crossbar.members()
        self._g = torch.stack([side.take(self._places) for side in g]).to(home).double()
        self._before = pulses.flatten(1)[:, self._places].to(home).double()
        self._sent = torch.zeros_like(self._g)
        self._natively = len(index) > 0 and write.runs_on(_DEVICES)

    @cached_property
    def _members(self) -> Devices:
        return self.write.crossbar.member_devices(self._places, self._model)

    @cached_property
    def devices(self) -> Devices:
        return bank.as_one(self._members, self._model.parallel)

    @property
    def g(self) -> Tensor:
        return bank.summed(self._g, self._model.parallel)

    def pulse(self, count: Tensor, burst: int) -> None:
        """Sends and counts a burst of pulses, of shape (2, pairs).

        Give each burst of a write its own number `burst`, so that it gets its own noise.
        """
        if not (crossbar := self.write.crossbar).paired and count[1].any():
            raise InputError(
                f"{type(crossbar.scheme).__name__} pulses negative devices, and a resistive "
                "network has none. Where write.crossbar.paired is false, pulse only positive ones."
            )
        if self._by_row and self.write.halves:
            self.write.halves.add_row_by_row(self.index, count)
        if (parallel := self._model.parallel) > 1:
            first = random_bits(fork(self.write.key, streams.DEALING, burst), self.index) % parallel
            count = bank.dealt(count, parallel, first)
        self.move(count, burst)
        self._sent += count.abs().ceil()

    def move(self, count: Tensor, burst: int) -> None:
        """Runs the device model on each member."""
        model, places, crossbar = self._model, self._places.to(count.device), self.write.crossbar
        if self._natively and count.shape == self._g.shape and count.isfinite().all():
            given = self._g, self._before + self._sent, count.double(), places
            settings = pulse_settings(model, None, crossbar.gain, crossbar.paired)
            seed, writes = int(crossbar.seed), int(crossbar.writes)
            self._g = native.move_devices(given, burst, settings, seed, writes)
            return
        devices = self._members
        if model.endurance:
            left = (devices.life - self._before - self._sent).relu()
            count = count.clamp(-left, left)
        both = torch.stack([2 * places, 2 * places + 1])
        random = Draws(fork(self.write.key, 2 * burst + 1), both)
        moved = model.pulse(self._g.clone(), count, devices, random)
        moves = (count != 0) & (devices.stuck == 0)
        if getattr(moved, "shape", None) != count.shape or moved[moves].isnan().any():
            raise InputError(
                f"{type(model).__name__}.pulse must return a conductance for each device, and no "
                "NaN. Correct it."
            )
        self._g = torch.where(moves, moved.clamp(devices.low, devices.high), self._g)

    def put_back(self) -> Tensor:
        """Stores the pairs in the crossbar, and returns how many pulses each of them was sent."""
        crossbar, parallel = self.write.crossbar, self._model.parallel
        home = crossbar.g_pos.device

        def store(g: Any, pulses: Tensor, at: Tensor, new: Tensor, sent: Tensor) -> None:
            for own, side in zip(g, new, strict=True):
                own.view(-1)[at] = side.to(own.dtype).to(home)
            pulses.view(2, -1)[:, at] += sent.int().to(home)

        g, pulses = crossbar.members()
        store(g, pulses, self._places, self._g, self._sent)
        sent = bank.summed(self._sent, parallel)
        if parallel > 1:
            sums = crossbar.g_pos, crossbar.g_neg
            store(sums, crossbar.pulses, self.index.to(home), self.g, sent)
        return sent.sum(0).long().to(home)
