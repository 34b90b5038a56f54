"""Schemes that write a whole outer product at once.

Their native form is cpp_ext/cpu/programming/trains.cpp.
"""

import copy
import math
from functools import partial
from itertools import product
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, NotFiniteError
from memtorch_eqprop._settings import checks, choice, number
from memtorch_eqprop.crossbar.cost import counters
from memtorch_eqprop.crossbar.programming.base import UpdateScheme
from memtorch_eqprop.crossbar.programming.controller import SLACK
from memtorch_eqprop.crossbar.programming.records import native_state
from memtorch_eqprop.crossbar.programming.write import NOT_FINITE, TRAINS, Write
from memtorch_eqprop.ops import crossbar as native
from memtorch_eqprop.ops import streams
from memtorch_eqprop.ops.kernels import changed, has_kernel
from memtorch_eqprop.ops.random import fork, uniform
from memtorch_eqprop.ops.settings import Count, Products, SchemeSettings, SchemeState

SIDES = ("one", "both", "positive", "rising")  # as cpp_ext numbers them
Pair = Literal["one", "both", "positive"]
whole_number = number(1, 10**9, whole=True)


def send_trains(
    write: Write, request: Products, step: float, most_slots: int, sides: str, burst: int = 1
) -> None:
    """Sends each outer product of the request as pulse trains on the rows and columns.

    Each time that a row and a column fire together, their pair gets `burst` pulses, which stand
    for `step` of the request.
    """
    crossbar = write.crossbar
    if step > 0 and write.runs_on(TRAINS, request.left, request.right):
        trains = SchemeState(SchemeSettings(most_slots, SIDES.index(sides), step, burst=burst))
        if not native.send_products(native_state(crossbar, scheme=trains), request):
            raise NotFiniteError(NOT_FINITE)
        return
    present, arange = crossbar.present(), partial(torch.arange, device=request.left.device)
    for term, (left, right) in enumerate(zip(request.left, request.right, strict=True)):
        a, b = float(left.abs().max()), float(right.abs().max())
        if a * b == 0:
            continue
        slots = min(max(math.ceil(a * b / step - SLACK), 1), most_slots)
        peak = math.sqrt(a * b / step / slots)  # the firing chance of the largest row or column
        key = fork(write.key, streams.TRAINS + term)
        chances = torch.cat([left.abs() * (peak / a), right.abs() * (peak / b)])
        draws = uniform(key, 32 * arange(len(chances))[:, None] + arange(slots))
        rows, columns = (draws < chances[:, None]).split([len(left), len(right)])
        _count(write, left, right, rows, columns, burst)

        first = term % request.groups * len(left)
        down, across = (fires.any(1).nonzero().flatten() for fires in (rows, columns))
        index = (first + down)[:, None] * len(right) + across
        meetings = (rows * left.sign()[:, None])[down] @ (columns * right.sign()[:, None])[across].T
        if (met := (meetings != 0) & present.take(index)).any():
            with write.pairs(index[met], by_row=False) as pairs:
                steps = burst * meetings[met].to(pairs.g.device).double()
                pairs.pulse(_pulses(steps, sides, key), term)
        if write.halves:
            for up, forward in product((1, -1), repeat=2):
                pulses = _pulses(left.new_tensor(up * forward * burst), sides, key)
                chosen = up * left > 0, forward * right > 0
                _half_select(write, slice(first, first + len(left)), chosen, rows, columns, pulses)


def _pulses(steps: Tensor, sides: str, key: int) -> Tensor:
    """Returns the pulses for the positive and the negative devices that move weights by `steps`."""
    if sides == "rising":
        return torch.stack([steps.relu(), (-steps).relu()])
    negative = sides == "one" and key >> 63 == 1
    return torch.stack([steps * (not negative), -steps * (negative or sides == "both")])


def _count(
    write: Write, left: Tensor, right: Tensor, rows: Tensor, columns: Tensor, burst: int
) -> None:
    """Adds one term's trains to the tally. They run once for each combination of a sign among the
    rows and a sign among the columns.
    """
    down, across = (int((v > 0).any()) + int((v < 0).any()) for v in (left, right))
    drives = rows.sum() * across + columns.sum() * down
    counters.add(write.crossbar, Count.TRAIN_CYCLES, burst * rows.shape[1] * down * across)
    counters.add(write.crossbar, Count.TRAIN_DRIVES, burst * drives)
    counters.add(write.crossbar, Count.OPERATIONS, rows.numel() + columns.numel())


def _half_select(
    write: Write,
    group: slice,
    chosen: tuple[Tensor, Tensor],
    rows: Tensor,
    columns: Tensor,
    pulses: Tensor,
) -> None:
    """Counts the half pulses of one run of the trains, in which only the `chosen` lines fire."""
    assert write.halves
    if not (chosen[0].any() and chosen[1].any()):
        return
    rows, columns = (
        fires * on[:, None].float() for fires, on in zip((rows, columns), chosen, strict=True)
    )
    for side in pulses.nonzero().flatten().tolist():
        fired = (pulses[side].abs() * n for n in (rows @ columns.T, rows.sum(1), columns.sum(1)))
        meetings, down, across = fired
        write.halves.add(meetings, down, across, side, bool(pulses[side] < 0), group)


def _blind(name: str, recover: bool) -> None:
    if recover:
        raise InputError(
            f"Pulse trains read no pair, so they cannot {name}. Leave that out, or use the "
            "accumulate policy."
        )


@has_kernel
class PulseTrains(UpdateScheme, names=["pulse-trains"]):
    """Rows and columns fire at random, and a device moves where both do (Gokmen and Vlasov 2016).

    The outer product of vectors l and r gets n = ceil(max|l| max|r| / step) time slots. In each
    slot, row i fires with a chance in proportion to |l_i|, and column j in proportion to |r_j|.
    Weight (i, j) is then expected to move by l_i r_j.

    Args:
        slots: The most time slots in a train. If a term needs more, its largest changes fall short.
        pair: Which devices of each pair a train moves: one side, chosen at random; both; or always
            the positive one, so that the other is a fixed reference.
        recover: It must be false, since that would take reads.
    """

    takes_products = True
    digital_help, unaided = "None", True
    adjustable: ClassVar = {
        "slots": number(1, 31, whole=True),
        "pair": choice(*SIDES[:3]),
        "recover": _blind,
    }

    def __init__(self, *, slots: int = 31, pair: Pair = "one", recover: bool = False) -> None:
        super().__init__()
        self.slots, self.pair, self.recover = slots, pair, recover

    def unpaired(self) -> Self:
        scheme = copy.deepcopy(super().unpaired())
        scheme.pair = "positive"
        return scheme

    @property
    def sides(self) -> str:
        """Which devices of each pair the trains move."""
        return self.pair

    def step(self, write: Write) -> float:
        """Returns the weight change when a row and a column fire together once."""
        return write.step * (2 if self.sides == "both" else 1)

    def forward(self, request: Products, write: Write) -> None:
        """Sends each outer product of the request as pulse trains."""
        send_trains(write, request, self.step(write), self.slots, self.sides)

    def features(self) -> frozenset[str]:
        """Returns the settings that a kernel must support."""
        return changed("programming", self)

    def state(self) -> SchemeState:
        """Returns what the native kernel needs: the arguments, under their own names."""
        names = checks(type(self)).keys() & SchemeSettings._fields
        own: Any = {name: getattr(self, name) for name in names}
        return SchemeState(SchemeSettings(**own, sides=SIDES.index(self.sides)))


@has_kernel
class PotentiateOnly(PulseTrains, names=["potentiate-only"]):
    """Pulse trains for devices whose reset is abrupt (Burr et al. 2015).

    A weight rises by set pulses on its positive device, and falls by set pulses on the other. Both
    therefore fill up. A refresh reads all pairs, resets each that has a device near the top, and
    sets one device again, with a read after each pulse, until the weight is back. A pair whose
    weight is itself that large is left alone.

    Args:
        slots: The most time slots in a train.
        refresh_every: The writes from one refresh to the next.
        refresh_level: The share of the range above which a device is near the top.
        recover: It must be false. The refresh takes its place.
    """

    digital_help = "A refresh now and then"
    adjustable: ClassVar = {
        "refresh_every": whole_number,
        "refresh_level": number(high=1, positive=True),
    }

    def __init__(
        self,
        *,
        slots: int = 31,
        refresh_every: int = 20,
        refresh_level: float = 0.75,
        recover: bool = False,
    ) -> None:
        super().__init__(slots=slots, recover=recover)
        self.refresh_every, self.refresh_level = refresh_every, refresh_level

    def unpaired(self) -> Self:
        raise InputError(
            "potentiate-only lowers a weight by raising a second device, and a resistive network "
            "has one for each synapse. Use pulse-trains."
        )

    @property
    def sides(self) -> str:
        return "rising"

    def forward(self, request: Products, write: Write) -> None:
        """Sends the request as set pulses, and refreshes the array when that is due."""
        super().forward(request, write)
        if (int(write.crossbar.writes) + 1) % self.refresh_every == 0:
            self.refresh(write, len(request.left))

    def refresh(self, write: Write, burst: int) -> None:
        """Resets the pairs that are nearly full, and writes their weights back."""
        crossbar, model = write.crossbar, write.crossbar.memristor
        counters.add(crossbar, Count.ROW_READS, 2 * len(crossbar.g_pos))
        span = model.parallel * self.refresh_level * (model.g_max - model.g_min)
        full = torch.maximum(crossbar.g_pos, crossbar.g_neg) > model.parallel * model.g_min + span
        small = (crossbar.g_pos - crossbar.g_neg).abs() <= span
        index = (full & small & crossbar.present()).flatten().nonzero().flatten()
        if not len(index):
            return
        with write.pairs(index, reading=True) as pairs:
            target = pairs.g[0] - pairs.g[1]
            resets = model.parallel * (1 if getattr(model, "abrupt_reset", False) else model.steps)
            pairs.pulse(torch.full_like(pairs.g, -resets), burst)
            way = torch.where(target < pairs.g[0] - pairs.g[1], -1.0, 1.0).to(target)
            for tries in range(1, model.parallel * model.steps + 1):
                short = way * (target - (pairs.g[0] - pairs.g[1])) > write.siemens / 2
                if not short.any():
                    break
                pairs.pulse(_pulses(way * short, "rising", 0), burst + tries)
