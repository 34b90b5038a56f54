"""Schemes that gather requests on a fast array, and pass them on to the weights line by line.

Their native form is cpp_ext/cpu/programming/schemes.cpp.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from itertools import chain, cycle
from typing import Any, ClassVar

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, warn
from memtorch_eqprop._settings import flag, number
from memtorch_eqprop.crossbar.array import Crossbar
from memtorch_eqprop.crossbar.cost import counters
from memtorch_eqprop.crossbar.layout import Layout
from memtorch_eqprop.crossbar.programming.base import SearchSpace
from memtorch_eqprop.crossbar.programming.factory import Programming
from memtorch_eqprop.crossbar.programming.pace import FEWEST_STEPS, Pace
from memtorch_eqprop.crossbar.programming.pulse_trains import (
    Pair,
    PulseTrains,
    send_trains,
    whole_number,
)
from memtorch_eqprop.crossbar.programming.write import Write
from memtorch_eqprop.crossbar.reading.settings import Reading
from memtorch_eqprop.crossbar.serialization import holds_alike
from memtorch_eqprop.devices.model import DeviceModel, Devices
from memtorch_eqprop.devices.sources import as_memristor
from memtorch_eqprop.devices.symmetry import symmetry_point
from memtorch_eqprop.ops.kernels import has_kernel
from memtorch_eqprop.ops.precision import float64_home
from memtorch_eqprop.ops.random import fork, normal
from memtorch_eqprop.ops.settings import Count, Products, SchemeState
from memtorch_eqprop.ops.streams import Trait

_HOLDS_NOTHING = Programming("stochastic", recover=False)


@has_kernel
class TikiTaka(PulseTrains, names=["tiki-taka"]):
    """Pulse trains go to a fast array A, and from there to the weights (Gokmen and Haensch 2020).

    Only the positive devices of A move. Under pulses both ways, a nonlinear device sinks back to
    its symmetry point, where steps up and down are equal. Its negative partner, the reference, is
    set to that point at the start. So A holds only the recent requests. A linear device never sinks
    back, and then the weights oscillate.

    After each write, the next `lines` columns of A are read, and each is sent to the same column of
    the weights: `W[:, k] += r A[:, k]`. A is in the units of the requests, and r is `transfer_rate`
    times the number of writes from one read of a column to its next.

    Args:
        fast_rate: The pulses that A gets for the largest element of a usual request. Without
            auto_scale, those for a request of one step of the weights.
        transfer_rate: The share of what A holds that is passed on for each write.
        lines: How many columns of A are read after each write.
        auto_scale: Whether the pulses on A follow the running size of the requests, so that a lower
            learning rate slows the transfer and leaves A as busy as before.
        fast_memristor: A preset, device file or fields for A; null for the weights' own device.
        calibration_error: The deviation of each reference from its device's symmetry point, as a
            share of the range.
        slots: The most time slots in a train.
        pair: Which devices of the weights a transfer moves: one, both or positive.
        recover: It must be false, since that would take reads of the weights.
        adaptive: Whether the pulses are fitted to devices of very many or very few levels, and to
            writes of very many terms. With null they are, unless you change a rate or auto_scale.
    """

    digital_help = "None, but a second array"
    usual_rates: ClassVar = (3.0, 0.3)  # the defaults of fast_rate and transfer_rate
    values: ClassVar[int] = 0  # held digitally for each synapse
    adjustable: ClassVar = {
        "fast_rate": number(1e-6, 1e6),
        "transfer_rate": number(0, 1e6),
        "lines": whole_number,
        "auto_scale": flag,
        "calibration_error": number(0, 1),
        "adaptive": partial(flag, null=True),
    }
    fast: Crossbar
    size: Tensor
    memory: Tensor
    adaptive: bool | None = None
    _warned = False
    _steps = 1  # that cross the range of one side of a weight's pair

    def __init__(
        self,
        *,
        fast_rate: float = 3.0,
        transfer_rate: float = 0.3,
        lines: int = 32,
        auto_scale: bool = True,
        fast_memristor: Any = None,
        calibration_error: float = 0.0,
        slots: int = 31,
        pair: Pair = "one",
        recover: bool = False,
        adaptive: bool | None = None,
    ) -> None:
        super().__init__(slots=slots, pair=pair, recover=recover)
        self.adaptive, self.fast_memristor = adaptive, fast_memristor
        self.fast_rate, self.transfer_rate, self.lines = fast_rate, transfer_rate, lines
        self.auto_scale, self.calibration_error = auto_scale, calibration_error

    def describe(self) -> dict[str, Any]:
        described = super().describe()
        if "fast_memristor" in (arguments := described["init_args"]):  # never a file's name
            arguments["fast_memristor"] = self.fast_memristor and self.fast_memristor.describe()
        return described

    def setup(self, crossbar: Crossbar) -> None:
        like = crossbar.g_pos
        if crossbar.memristor.ideal:
            return
        model, reading = self._settings(crossbar)
        self._steps = crossbar.memristor.steps * crossbar.memristor.parallel
        shape: Any = {name: getattr(crossbar, name) for name in ("mask", "symmetric", "groups")}
        blank = Crossbar(like.to("meta"), model, _HOLDS_NOTHING, reading, **shape)
        self.fast = blank.to_empty(device=like.device)
        self.register_buffer("size", like.new_zeros(()))
        if self.values:
            self.register_buffer("memory", like.new_zeros(self.values, *like.shape))
        if not like.is_meta:
            self.fast.begin(fork(int(crossbar.seed), 0, Trait.CALIBRATION) >> 2)
            self.calibrate()

    def adapt(self, crossbar: Crossbar) -> None:
        model, reading = self._settings(crossbar)
        if hasattr(self, "fast") and holds_alike(self.fast.memristor, model):
            self.fast.memristor, self.fast.reading = model, reading
            self._steps = crossbar.memristor.steps * crossbar.memristor.parallel
        else:
            self.setup(crossbar)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("fast_memristor", "calibration_error") and hasattr(self, "fast"):
            raise InputError(
                f"The fast array is made already. Assign a new scheme with that {name}."
            )
        if name == "fast_memristor" and value is not None:
            value = as_memristor(value)
            if value.ideal or value.parallel > 1:
                raise InputError("The fast_memristor must be a real device, with none in parallel.")
        super().__setattr__(name, value)

    def _settings(self, crossbar: Crossbar) -> tuple[DeviceModel, Reading]:
        """Returns the device and the reading of the fast array.

        It is written too often to age. Its converters have the layer's bits but not its ranges,
        which are in the units of the data: a line is driven, and read, at full scale.
        """
        model = self.fast_memristor or dataclasses.replace(crossbar.memristor, parallel=1)
        own = crossbar.reading
        tile = own.tile if own.output_bits or own.wire_resistance else None
        return model, dataclasses.replace(
            own, age=0.0, input_range=None, output_range=None, tile=tile
        )

    @property
    def pace(self) -> Pace:
        """How the pulses are fitted to the devices. Rates that the user chose apply as given."""
        return self._pace(fitted=self.adaptive or (self.adaptive is None and self._usual))

    @property
    def _usual(self) -> bool:
        return self.auto_scale and (self.fast_rate, self.transfer_rate) == self.usual_rates

    def _pace(self, fitted: bool) -> Pace:
        pace, model = Pace(self.fast_rate, self.transfer_rate), self.fast.memristor
        return self._rated(pace.fitted(model.steps, self._steps), model) if fitted else pace

    def _fitting_matters(self, terms: float) -> bool:
        """Returns whether fitting changes writes of so many terms on these devices."""
        pace = self._pace(fitted=True)
        return pace.is_long(terms) or pace._replace(most_terms=0) != self._pace(fitted=False)

    def expect_terms(self, count: int) -> None:
        """Warns if a changed rate has switched off a fitting that would act on such writes."""
        unfitted = self.adaptive is None and not self._usual
        if unfitted and not self._warned and self._fitting_matters(count):
            self._warned = True
            warn(
                f"{type(self).__name__} fits its pulses to these devices and writes only at its "
                "default rates, so even a small change of a rate can change the result a lot. Set "
                "adaptive to true to keep the fitting, or to false to do without it."
            )

    def search_space(self, crossbars: Sequence[Layout]) -> SearchSpace:
        fast, transfer = self.fast_rate, self.transfer_rate
        ranges: dict[str, Any] = {"fast_rate": (fast / 3, fast * 2)}
        if transfer:
            ranges["transfer_rate"] = transfer / 10, transfer * 4
        # Other rates would switch off the fitting that the usual ones have.
        terms = math.inf if any(crossbar.g_pos.dim() > 2 for crossbar in crossbars) else 1
        kept = {}
        if self.adaptive is None and self._usual and self._fitting_matters(terms):
            kept["adaptive"], ranges["adaptive"] = True, [True]
        # The fast array forgets sooner on some devices than on others.
        factors = chain([1, 1], cycle([3, 1 / 5, 1]))
        return ranges, (kept | {"fast_rate": fast, "transfer_rate": f * transfer} for f in factors)

    def steps_served(self, steps: float) -> float:
        return steps * self.transfer_rate / self.usual_rates[1]

    def why_silent(self, step: str, remedy: str) -> str:
        fast, transfer = self.usual_rates
        if self.fast.pulses.any():
            if self.transfer_rate < transfer / 10:
                remedy = f"Raise the scheme's transfer_rate towards {transfer:g}"
            cause = f"only the fast array is pulsed, and what it passes on stays below {step}"
            return f"{cause}. {remedy}."
        if self.fast_rate < fast / 10:
            remedy = f"Raise the scheme's fast_rate towards {fast:g}"
            return f"not even the fast array is pulsed. {remedy}."
        return super().why_silent(step, remedy)

    def _rated(self, pace: Pace, model: DeviceModel) -> Pace:
        """Sends fewer pulses to a fast device so coarse that one request would fill it."""
        return pace._replace(fast_rate=pace.fast_rate * min(model.steps / FEWEST_STEPS, 1))

    def calibrate(self) -> None:
        """Sets the fast array's moving devices to their symmetry points, and sets their references.

        Like the initial weights, this counts no pulse.
        """
        fast, model = self.fast, self.fast.memristor
        key = fork(int(fast.seed), 0)
        pairs = torch.arange(fast.g_pos.numel(), device=float64_home(fast.g_pos.device))
        for part in pairs.split(1 << 16):
            traits = vars(fast.devices(part))
            moving, fixed = (Devices(**{k: t[side] for k, t in traits.items()}) for side in (0, 1))
            rest = symmetry_point(model, moving)
            wanted = self.reference(rest, normal(fork(key, Trait.CALIBRATION), part))
            level = (wanted - fixed.low) / (fixed.high - fixed.low)
            for own, g in ((fast.g_pos, rest), (fast.g_neg, fixed.conductance(level.clamp(0, 1)))):
                own.view(-1)[int(part[0]) : int(part[-1]) + 1] = g.to(own.dtype)
        fast.reconcile()

    def reference(self, rest: Tensor, noise: Tensor) -> Tensor:
        """Returns the conductances that the references are set to."""
        model = self.fast.memristor
        return rest + self.calibration_error * (model.g_max - model.g_min) * noise

    def forward(self, request: Products, write: Write) -> None:
        """Sends the request to the fast array, and transfers its next columns to the weights."""
        fast, pace = self.fast, self.pace
        step = self.step(write) * pace.burst
        if (largest := pace.size_of(request)) > 0:
            size = float(self.size)
            self.size.fill_(0.99 * size + 0.01 * largest if size else largest)
        # The part of a request that one burst on the fast array stands for.
        worth = ((self.auto_scale and float(self.size)) or step) / pace.fast_rate
        columns = request.right.shape[1]
        lines = min(self.lines, columns)
        first = int(fast.writes) * lines
        own, sent = Write(fast), self.chopped(request, first)
        send_trains(own, sent, worth, self.slots, "positive", pace.fast_burst)
        own.finish()
        fast.reconcile()

        turns = first + torch.arange(lines, device=fast.g_pos.device)
        chosen = torch.nn.functional.one_hot(turns % columns, columns).to(fast.g_pos)
        held = self.read(chosen)
        factor = pace.transfer_rate * columns / lines * worth / (own.step * pace.fast_burst) / step
        wanted = self.steps(held, factor, turns % columns, turns // columns)
        send_trains(write, Products(wanted, chosen), 1, self.slots, self.sides, pace.burst)
        counters.add(fast, Count.COLUMN_READS, lines)
        for count in (Count.OPERATIONS, Count.ACCESSES):
            counters.add(write.crossbar, count, self.values * held.numel())

    def wrote(self, count: int) -> None:
        if hasattr(self, "fast"):
            self.fast.writes.add_(count)

    def read(self, chosen: Tensor) -> Tensor:
        """Returns these lines of the fast array, of shape (lines, outputs)."""
        fast = self.fast
        if not fast.acts_on_signals:
            return chosen @ fast.sensed().view(len(fast.g_pos), -1).T
        held = chosen @ fast.matrix().T
        return held.transpose(0, 1).flatten(1) if fast.groups > 1 else held

    def chopped(self, request: Products, turn: int) -> Products:
        """Returns what the fast array is sent, after `turn` lines have been read in all."""
        return request

    def steps(self, held: Tensor, factor: float, columns: Tensor, visits: Tensor) -> Tensor:
        """Returns the steps for these columns of the weights, which were read `visits` times."""
        return factor * held

    def features(self) -> frozenset[str]:
        if hasattr(self, "fast") and not self.fast.exact:
            return super().features() | {"inexact reads of a fast array"}
        return super().features()

    def state(self) -> SchemeState:
        self.expect_terms(1)
        tensors = (self.size, self.memory) if self.values else (self.size,)
        settings = super().state().settings._replace(**self.pace._asdict(), filters=self.values > 0)
        return SchemeState(settings, tensors, self.fast.state())


@has_kernel
class TikiTakaV2(TikiTaka, names=["tiki-taka-v2"]):
    """Tiki-Taka with a digital filter H between the arrays (Gokmen 2021).

    Each read adds to the filter: `H[:, k] += r A[:, k]`, counted in steps of the weights. Where H
    reaches +1 or -1, the weight gets one pulse and H returns to 0. So the noise of A averages out
    before it reaches the weights. `TikiTaka` describes the arguments.
    """

    digital_help, unaided, values = "A filter, and a second array", False, 1

    def steps(self, held: Tensor, factor: float, columns: Tensor, visits: Tensor) -> Tensor:
        filtered = self.memory[0].view(held.shape[1], -1).T
        total = filtered[columns] + factor * held
        most = self.pace.most_steps
        steps = total.trunc().clamp(-most, most)
        filtered[columns] = total * (steps == 0)
        return steps


@has_kernel
class Agad(TikiTakaV2, names=["agad"]):
    """Tiki-Taka v2 for a fast array that is not calibrated (Rasch et al. 2024).

    Each input's requests reach A with a sign c that flips after every `period` reads of its line,
    and H[:, k] += r c (A[:, k] - R[:, k]). R is the running mean of the reads as it
    stood at the last flip, so any offset of A cancels. H, the mean and R are digital.

    Args:
        period: The reads of a line from one flip to the next.
        fast_rate: The pulses that A gets for the largest element of a usual request.
        transfer_rate: The share of what A has gained that is passed on for each write.
        lines: How many columns of A are read after each write.
        auto_scale: Whether the pulses on A follow the running size of the requests.
        fast_memristor: A preset, device file or fields for A; null for the weights' own device.
        slots: The most time slots in a train.
        pair: Which devices of the weights a transfer moves: one, both or positive.
        recover: It must be false, since that would take reads of the weights.
        adaptive: Whether the pulses are fitted to devices of very many or very few levels, and to
            writes of very many terms. With null they are, unless you change a rate or auto_scale.
    """

    digital_help, values = "A filter and a reference, and a second array", 3
    adjustable: ClassVar = {"period": whole_number}
    usual_rates = (3.0, 1.0)

    def __init__(
        self,
        *,
        period: int = 5,
        fast_rate: float = 3.0,
        transfer_rate: float = 1.0,
        lines: int = 32,
        auto_scale: bool = True,
        fast_memristor: Any = None,
        slots: int = 31,
        pair: Pair = "one",
        recover: bool = False,
        adaptive: bool | None = None,
    ) -> None:
        super().__init__(
            fast_rate=fast_rate,
            transfer_rate=transfer_rate,
            lines=lines,
            auto_scale=auto_scale,
            fast_memristor=fast_memristor,
            slots=slots,
            pair=pair,
            recover=recover,
            adaptive=adaptive,
        )
        self.period = period

    def calibrate(self) -> None:
        super().calibrate()
        self.memory[1:] = self.fast.weight()

    def reference(self, rest: Tensor, noise: Tensor) -> Tensor:
        return torch.full_like(rest, (self.fast.memristor.g_min + self.fast.memristor.g_max) / 2)

    def _rated(self, pace: Pace, model: DeviceModel) -> Pace:
        """Slows the transfer, by up to three times, if the noise of a burst exceeds its step."""
        if pace.fast_burst == 1:
            return pace
        noise = getattr(model, "range_noise", 0) * model.steps / pace.fast_burst**0.5
        return pace._replace(transfer_rate=pace.transfer_rate / min(max(noise, 1), 3))

    def _signs(self, visits: Tensor) -> Tensor:
        return 1 - 2 * (visits // self.period % 2)

    def chopped(self, request: Products, turn: int) -> Products:
        columns = request.right.shape[1]
        ahead = torch.arange(columns, device=request.right.device) < turn % columns
        return request._replace(right=request.right * self._signs(turn // columns + ahead))

    def steps(self, held: Tensor, factor: float, columns: Tensor, visits: Tensor) -> Tensor:
        mean, reference = (each.view(held.shape[1], -1).T for each in self.memory[1:])
        mean[columns] += min(5 / self.period, 1) * (held - mean[columns])
        gained = self._signs(visits)[:, None] * (held - reference[columns])
        flipping = columns[(visits + 1) % self.period == 0]
        reference[flipping] = mean[flipping]
        return super().steps(gained, factor, columns, visits)
