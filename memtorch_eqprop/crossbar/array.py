"""The crossbar: one pair of conductances for each weight."""

import copy
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop.crossbar import bank, cautions, placement, serialization
from memtorch_eqprop.crossbar.casting import buffer_cast, conductance_dtype
from memtorch_eqprop.crossbar.cost import counters
from memtorch_eqprop.crossbar.gradient_products import Ledger, refusal
from memtorch_eqprop.crossbar.programming import requests
from memtorch_eqprop.crossbar.programming.base import UpdateScheme
from memtorch_eqprop.crossbar.programming.controller import Controller
from memtorch_eqprop.crossbar.programming.factory import Programming, as_programming, pulse_settings
from memtorch_eqprop.crossbar.reading.path import Sensor
from memtorch_eqprop.crossbar.reading.settings import Reading, as_reading
from memtorch_eqprop.devices.model import DeviceModel, Devices, draw_pairs
from memtorch_eqprop.devices.sources import as_memristor
from memtorch_eqprop.ops import crossbar as native
from memtorch_eqprop.ops import features
from memtorch_eqprop.ops.arrays import as_tensor, takes_arrays
from memtorch_eqprop.ops.kernels import Kernel, has_kernel
from memtorch_eqprop.ops.precision import float64_home
from memtorch_eqprop.ops.random import fork, new_seed
from memtorch_eqprop.ops.reading import refuse_if_averaged
from memtorch_eqprop.ops.settings import MAX_PAIRS, Count, CrossbarState, Matrix, Products
from memtorch_eqprop.ops.torch_internals import transforming
from memtorch_eqprop.ops.waiting import advance, if_true, known, postponing

SETTINGS = ("memristor", "programming", "reading", "max_weight")
LEAST_RANGE = 1e-12  # the smallest max_weight
_USUAL = Programming()
_READ = Kernel(
    "reading",
    features.ANY_READS | {features.TRAINS, features.MASK, features.SYMMETRY, features.GROUPS},
)
_FOLLOW = Kernel(
    "programming", features.DEVICE | features.SCHEME | features.ANY_READS | {features.GROUPS}
)


@has_kernel
class Crossbar(nn.Module):
    """Weights held as `gain * (g_pos - g_neg)`, which change only by pulses.

    Args:
        weight: What the array holds at the start, to the nearest level. No pulse is counted for it.
        memristor: A device model, a preset's name or a device file.
        programming: A `Programming`, a policy's name or an `UpdateScheme`.
        reading: Converters, tiles and the like; none by default.
        max_weight: The weight of a nominal pair at opposite ends of the range; it sets the gain.
        mask: False where there is no synapse. Those conductances are zero and get no pulses.
        symmetric: Whether one pair serves both (i, j) and (j, i). Requests for them are averaged.
        groups: The outputs are split evenly among so many arrays, as in a grouped convolution.

    Attributes:
        g_pos, g_neg: The conductances, in siemens.
        pulses: How many each device has had, of shape (2, *weight.shape): positive, then negative.
        tally: What its circuits have done while it learnt, by `Count`.
        bank: The single devices, if each side of a pair has several in parallel.
        driven, sensed_in_inference: Whether converters drive its inputs, and whether an inference
            converts its outputs. Inside a resistive network, wires take their place.
        paired: Whether there are negative devices. A resistive network's arrays have none.
    """

    paired: ClassVar[bool] = True
    driven = sensed_in_inference = True
    memristor: DeviceModel
    programming: Programming | UpdateScheme
    scheme: UpdateScheme
    reading: Reading
    max_weight: float
    g_pos: Tensor
    g_neg: Tensor
    remainder: Tensor
    pulses: Tensor
    mask: Tensor | None
    seed: Tensor
    writes: Tensor
    baseline: Tensor
    reads: Tensor
    read_energy: Tensor
    tally: Tensor
    bank: bank.Bank | None

    @takes_arrays
    def __init__(
        self,
        weight: Tensor,
        memristor: DeviceModel | str = "tbfe",
        programming: Programming | UpdateScheme | str = "accumulate",
        reading: Reading | None = None,
        *,
        max_weight: float = 1.0,
        mask: Tensor | None = None,
        symmetric: bool = False,
        groups: int = 1,
    ) -> None:
        super().__init__()
        check_number("The number of weights", weight.numel(), 1, MAX_PAIRS)
        self._configure(memristor, programming, reading, max_weight)
        self.symmetric, self.groups = symmetric, groups
        self.sensor, self.ledger = Sensor(), Ledger()
        if symmetric and (weight.dim() != 2 or weight.shape[0] != weight.shape[1]):
            raise InputError(f"Symmetric weights must be square, not {tuple(weight.shape)}.")
        if mask is not None:
            if mask.is_meta:
                raise InputError("A mask on the meta device has no values. Make it on the CPU.")
            # If the weights are on the meta device, the mask stays on the CPU to keep its values.
            mask = mask.to("cpu" if weight.is_meta else weight.device, torch.bool, copy=True)
            if mask.shape != weight.shape or (symmetric and not mask.equal(mask.T)):
                kind = "symmetric and " if symmetric else ""
                raise InputError(f"The mask must be {kind}of shape {tuple(weight.shape)}.")

        dtype = conductance_dtype(weight.dtype)
        for name in ("g_pos", "g_neg", "remainder"):
            self.register_buffer(name, weight.new_zeros(weight.shape, dtype=dtype))
        self.register_buffer("pulses", weight.new_zeros(2, *weight.shape, dtype=torch.int32))
        self.register_buffer("mask", mask)
        for name in ("seed", "writes", "reads"):
            self.register_buffer(name, weight.new_zeros((), dtype=torch.int64))
        meter = torch.zeros((), dtype=torch.float64, device=float64_home(weight.device))
        self.register_buffer("read_energy", meter)
        # What the owner's parameter was last set to. It lives here so that tied layers share it.
        self.register_buffer("baseline", weight.new_zeros(weight.shape))
        # The tally is saved inside the extra state, so it adds no key to a state dict.
        self.register_buffer("tally", self.seed.new_zeros(len(Count)), persistent=False)
        self._make_bank()
        self._adopt(self.programming)
        if weight.is_meta:
            self.scheme.setup(self)
        self.renew(weight)

    def _configure(self, memristor: Any, programming: Any, reading: Any, max_weight: float) -> None:
        check_number("max_weight", max_weight, LEAST_RANGE, 1e12)
        memristor, reading = as_memristor(memristor), as_reading(reading)
        programming = as_programming(programming)
        reading.check(memristor)
        cautions.report_idle_settings(memristor, programming, reading)
        vars(self).update(memristor=memristor, programming=programming, reading=reading)
        self.rescale(max_weight)

    def _adopt(self, programming: Programming | UpdateScheme) -> None:
        """Gives the crossbar its own copy of the scheme. The caller must then set that up."""
        if isinstance(programming, Programming):
            self.add_module("scheme", Controller(programming))
        else:
            self.add_module("scheme", copy.deepcopy(programming))
            vars(self)["programming"] = self.scheme

    def _make_bank(self) -> None:
        parallel = self.memristor.parallel
        check_number(
            "The number of weights times parallel", self.g_pos.numel() * parallel, 1, MAX_PAIRS
        )
        self.bank = bank.Bank(self.g_pos, parallel) if parallel > 1 else None

    def __setattr__(self, name: str, value: Any) -> None:
        """A setting that is assigned later is checked like one that was given at the start."""
        name = "programming" if name == "scheme" else name
        if name not in SETTINGS:
            return super().__setattr__(name, value)
        before = {key: getattr(self, key) for key in SETTINGS}
        weight = self.weight()
        self._configure(**before | {name: value})
        self.set_ranges(*self.sensor.calibrated)
        if name in ("memristor", "reading"):
            self.scheme.adapt(self)
        if name == "programming":
            if any(
                part.pulses.any() for part in self.scheme.modules() if isinstance(part, Crossbar)
            ):
                warnings.warn(
                    "The old scheme's own array is gone, and usage no longer counts its cost.",
                    stacklevel=2,
                )
            self._adopt(self.programming)
            self.scheme.setup(self)
        elif not serialization.holds_alike(self.memristor, before["memristor"]):
            warnings.warn(
                "The conductances do not suit the new memristor, so the weights are written to it "
                "by program-and-verify. Call layer.refresh() to see them in layer.weight.",
                stacklevel=2,
            )
            self.start_over(self.carried_over(weight, before["max_weight"]))
        elif self.max_weight != before["max_weight"] and not self.memristor.ideal:
            warnings.warn(
                "max_weight sets the gain, so every weight has been multiplied by "
                f"{self.max_weight / before['max_weight']:.3g}. Call layer.refresh() to accept "
                "that, or layer.set_weight(layer.weight) to write the old weights again.",
                stacklevel=2,
            )

    def rescale(self, max_weight: float) -> None:
        """Changes the gain, and with it every weight that the conductances hold."""
        vars(self)["max_weight"] = float(max_weight)

    def carried_over(self, weight: Tensor, max_weight: float) -> Tensor:
        """Returns the weights to hold in place of `weight`, which an array with that `max_weight`
        held. For pairs of devices, they are the same.
        """
        return weight

    @takes_arrays
    def renew(self, weight: Tensor) -> None:
        """Draws new devices, sets them to `weight`, and resets every counter."""
        if self.g_pos.is_meta:
            return
        self.begin(new_seed())
        self._place(self._fitting(weight, tolerated=0.01))  # the tail of a random start
        self.baseline.copy_(self.weight())

    def begin(self, seed: Tensor | int) -> None:
        """Draws the devices of this seed and resets every counter. It sets no conductances."""
        for counter in (self.remainder, self.baseline, self.reads):
            counter.zero_()
        self.seed.fill_(seed)
        self._forget_use()

    def _forget_use(self) -> None:
        for counter in (self.pulses, self.writes, self.read_energy, self.tally):
            counter.zero_()
        self._make_bank()
        self.scheme.setup(self)

    @property
    def gain(self) -> float:
        """Weight per siemens: the feedback resistance of the amplifier, in ohms."""
        m = self.memristor
        return serialization.gain_of(m.g_min, m.g_max, self.max_weight / m.parallel)

    @property
    def distorts(self) -> bool:
        """Whether drift or wire resistance makes a read find other weights than were written."""
        return bool(self.reading.wire_resistance or (self.reading.age and self.memristor.drifts))

    @property
    def analog(self) -> bool:
        """Whether a read goes through converters, has noise, or has its energy measured."""
        return bool(self.reading.converts or self.reading.voltage or self.memristor.reads_noisily)

    @property
    def exact(self) -> bool:
        """Whether a read is a plain matrix product with `weight()`."""
        return not (self.distorts or self.analog)

    @property
    def takes_products(self) -> bool:
        """Whether its scheme needs each request as a sum of outer products."""
        return self.scheme.takes_products and not self.memristor.ideal

    def features(self) -> set[str]:
        """Returns what a kernel must support to stand in for it, apart from its settings."""
        model = self.memristor
        used = {
            features.TRAINS: self.takes_products,
            features.MASK: self.mask is not None,
            features.SYMMETRY: self.symmetric,
            features.GROUPS: self.groups > 1,
            features.NOISE: model.read_noise,
            features.UNEVEN_NOISE: model.defines("read_deviation"),
            features.DRIFT: self.reading.age and model.drifts,
        }
        return {name for name, applies in used.items() if applies}

    def weight(self) -> Tensor:
        """Returns the weights that the conductances hold: `gain * (g_pos - g_neg)`."""
        return (self.g_pos - self.g_neg).mul_(self.gain)

    def sensed(self) -> Tensor:
        """Returns the weights as a read finds them, after drift and through the wires."""
        if not self.distorts or self.g_pos.is_meta:
            return self.weight()
        g_pos, g_neg, gain = self.sensor.sensed(self)
        return (g_pos - g_neg).mul_(gain).view(self.g_pos.shape)

    def sensed_beside(self, parameter: Tensor) -> tuple[Tensor, bool]:
        """Returns `sensed()`, and whether a kernel has found that `parameter` equals it."""
        g_pos, g_neg = self.g_pos, self.g_neg
        plain = parameter.is_cpu and parameter.shape == g_pos.shape and not transforming()
        plain = plain and parameter.is_contiguous() and not self.distorts
        if not (plain and _READ.serves([self], parameter, g_pos)):
            return self.sensed(), False
        refuse_if_averaged(self.seed)
        return native.read(g_pos, g_neg, self.gain, parameter)

    def matrix(self, weight: Tensor | None = None) -> Matrix:
        """Starts a read, and returns the matrix to use in `x @ matrix` or `x @ matrix.T`.

        Those products include any converters and read noise. `weight` defaults to `sensed()`. Pass
        it to use a copy that has a gradient attached.
        """
        weight = self.sensed() if weight is None else weight
        return self.sensor.matrix(self, weight) if self.analog and not weight.is_meta else weight

    def program(self, change: Tensor | Products) -> None:
        """Requests a weight change, which the scheme turns into pulses.

        `change` has the shape of the weights, or is a sum of outer products. A scheme that needs
        products accepts a matrix only if it is a multiple of the gradient whose products are in the
        `ledger`.
        """
        if not self.takes_products:
            dense = change.dense().view_as(self.g_pos) if isinstance(change, Products) else change
            return self._write(self.scheme, self._served(as_tensor("'change'", dense)))
        if not isinstance(change, Products):
            request = self._checked(as_tensor("'change'", change))
            rounding = torch.finfo(self.baseline.dtype).eps * self.max_weight / 2
            if (found := self.ledger.explain(request, rounding)) is None:
                raise refusal(self.scheme, "this change of the weights")
            change = found
        requests.write_products(self, change)
        self.wrote(1)
        self._mirror(self.g_pos, self.g_neg)

    def wrote(self, count: int, scheme: UpdateScheme | None = None) -> None:
        """Counts writes by `scheme`, which defaults to the crossbar's own.

        A scheme that takes a matrix is charged for visiting every synapse in each write.
        """
        scheme, size = scheme or self.scheme, self.g_pos.numel()
        if count and self.memristor.defines("write_error"):
            cautions.report_inference_model(self.memristor)
        advance(self.writes, count)
        scheme.wrote(count)
        if not scheme.takes_products:
            accesses = round(count * size * scheme.digital_values(size))
            counters.add_each(self, {Count.OPERATIONS: count * size, Count.ACCESSES: accesses})

    def follow(self, weight: Tensor) -> None:
        """Requests any change in `weight` since `show`, then sets it to what the devices hold."""
        baseline = self.baseline
        plain = self.mask is None and not self.symmetric and not self.takes_products
        parts = self, self.memristor, self.scheme
        if (
            plain
            and weight.is_contiguous()
            and weight.is_cpu
            and _FOLLOW.serves(parts, weight, baseline)
        ):
            writes = native.follow(self.state(), weight, baseline)
            if writes < 0:
                raise InputError(requests.NOT_FINITE)
            self.wrote(writes)
        elif postponing(weight) or not torch.equal(weight, baseline):
            try:
                self.program(weight - baseline)
            finally:
                self.show(weight)

    def show(self, weight: Tensor) -> None:
        """Sets the owner's parameter to what the devices hold."""
        weight.copy_(self.baseline.copy_(self.weight()))

    @takes_arrays
    def set_weight(self, weight: Tensor) -> None:
        """Writes these weights by program-and-verify, whatever the policy.

        That means pulsing and reading each pair in turn until it is close to its target.
        """
        if self.g_pos.is_meta:
            return
        weight = self._fitting(weight)
        if self.memristor.ideal or self.memristor.defines("write_error"):
            self.writes.add_(not self.memristor.ideal)  # so that each write has its own errors
            self._place(weight)
            return
        own = self.programming if isinstance(self.programming, Programming) else _USUAL
        verifying = dataclasses.replace(own, policy="verify")
        before = self._served(self.weight())
        self.remainder.zero_()
        self._write(Controller(verifying), weight - before)
        self.remainder.zero_()
        wanted = weight.clamp(-self.max_weight, self.max_weight)
        reach = (verifying.tolerance + 1) * 2 * self.max_weight / self.memristor.steps
        cautions.report_shortfall(wanted - before, wanted - self._served(self.weight()), reach)

    @takes_arrays
    def start_over(self, weight: Tensor, max_weight: float | None = None) -> None:
        """Keeps the same devices but forgets their use so far, and then writes `weight` to them."""
        self.rescale(max_weight or self.max_weight)
        self._forget_use()
        self._place(torch.zeros_like(self.g_pos))
        self.set_weight(weight)

    def replace_devices(self, weight: Tensor, **settings: Any) -> None:
        """Draws new devices and writes `weight` to them.

        `settings` may give a new `memristor`, `programming`, `reading` or `max_weight`.
        """
        kept = {name: getattr(self, name) for name in SETTINGS}
        self._configure(**kept | settings)
        self.set_ranges(*self.sensor.calibrated)
        self._adopt(self.programming)
        self.begin(new_seed())
        self.start_over(self.carried_over(weight, kept["max_weight"]))

    @takes_arrays
    def switch(self, on: Tensor) -> None:
        """Puts each device at the top of its range where `on` is true, and else at the bottom.

        `on` has the shape (2, *weight.shape). Like the initial weights, this counts no pulse. An
        ideal device's top is `max_weight`.
        """
        if not self.g_pos.is_meta:
            placement.switch(self, on)
            self.settle()

    def state(self, programming: Programming | None = None) -> CrossbarState:
        """Returns the tensors and settings that the native kernels need, for the built-in device
        and schemes. Whoever writes through them then calls `wrote`."""
        refuse_if_averaged(self.seed)
        chosen: Any = programming or self.programming
        scheme = chosen.state() if self.takes_products and programming is None else None
        chosen = chosen if isinstance(chosen, Programming) else _USUAL
        settings = pulse_settings(self.memristor, chosen, self.gain, self.paired)
        tensors = self.g_pos, self.g_neg, self.remainder, self.pulses, self.tally
        return CrossbarState(*tensors, settings, known(self.seed), known(self.writes), scheme)

    def present(self) -> Tensor:
        """Returns a boolean tensor, in the shape of the weights, that is true where a pair exists.

        Pairs exist inside the mask and, in a symmetric array, only on or below the diagonal.
        """
        present = torch.ones_like(self.g_pos, dtype=torch.bool) if self.mask is None else self.mask
        return present.tril() if self.symmetric else present

    def devices(self, pairs: Tensor) -> Devices:
        """Returns the traits of the pairs with these flat indices, each of shape (2, pairs).

        They are in float64, and so on the CPU if the crossbar's GPU lacks that type.
        """
        parallel = self.memristor.parallel
        members = self.member_devices(bank.places(pairs, self.g_pos.numel(), parallel))
        return bank.as_one(members, parallel)

    def members(self) -> tuple[Any, Tensor]:
        """Returns the conductances and the pulse counts of the single devices, indexed by side.

        A side of a pair has one such member, unless several devices are in parallel.
        """
        if self.bank is None:
            return (self.g_pos, self.g_neg), self.pulses
        return self.bank.g, self.bank.pulses

    def member_devices(self, places: Tensor, model: DeviceModel | None = None) -> Devices:
        """Returns the traits of single devices, by their flat indices in a side of `members()`."""
        refuse_if_averaged(self.seed)
        key = fork(int(self.seed), 0)
        return draw_pairs(model or self.memristor, key, places.to(float64_home(places.device)))

    def _checked(self, values: Tensor) -> Tensor:
        if values.shape != self.g_pos.shape:
            raise InputError(
                f"Expected shape {tuple(self.g_pos.shape)}, not {tuple(values.shape)}."
            )
        values = values.detach().to(self.g_pos)
        finite = values.sum().isfinite()  # one quick pass: the sum keeps any NaN or infinity
        if_true(~finite, requests.refuse_not_finite)
        values = values.where(finite, 0) if postponing(values) else values
        return values.contiguous()

    def _served(self, values: Tensor) -> Tensor:
        """Returns the checked weights or changes, with zeros where there is no physical pair."""
        values = self._checked(values)
        if self.symmetric:
            values = (values + values.T) / 2
        return values * self.present() if self.symmetric or self.mask is not None else values

    def _fitting(self, weight: Tensor, tolerated: float = 0) -> Tensor:
        """Returns `_served(weight)`, and warns if the devices will clip these weights."""
        weight = self._served(weight)
        if not self.memristor.ideal:
            cautions.report_clipping(weight, self.max_weight, tolerated)
        return weight

    def _write(self, scheme: Any, request: Tensor) -> None:
        requests.write_matrix(self, scheme, request)
        self.wrote(1, scheme)
        self._mirror(self.g_pos, self.g_neg)

    def _mirror(self, *conductances: Tensor) -> None:
        if self.symmetric:
            for g in conductances:
                g.copy_(g.tril() + g.tril(-1).T)

    def _place(self, weight: Tensor) -> None:
        placement.place(self, weight)
        self.settle()

    def settle(self) -> None:
        """Updates `g_pos` and `g_neg`: sums any parallel devices, and applies mask and symmetry."""
        if self.bank is not None:
            self.g_pos.copy_(self.bank.g[0].sum(0))
            self.g_neg.copy_(self.bank.g[1].sum(0))
        if self.mask is not None:
            self.g_pos *= self.mask
            self.g_neg *= self.mask
        self._mirror(self.g_pos, self.g_neg)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Casts like any module, but keeps counters whole and conductances out of 16 bits."""
        return super()._apply(buffer_cast(self, fn), recurse)

    def get_extra_state(self) -> Tensor:
        """Returns the device, weight range and tally that go with the conductances, as bytes."""
        refuse_if_averaged(self.seed)
        ranges = self.sensor.calibrated if any(self.sensor.calibrated) else None
        return serialization.encode(self, ranges)

    def set_extra_state(self, state: Any) -> None:
        """Loads what `get_extra_state` returned. Weights from another device are written anew."""
        serialization.restore(self, state)

    def set_ranges(self, input: float | None, output: float | None) -> None:
        """Gives its converters calibrated ranges, or with None drops them.

        They are saved with the conductances, and hold under any new reading that sets none.
        """
        vars(self)["reading"] = self.sensor.calibrate(self.reading, (input, output))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        serialization.adapt_parts(state, prefix, self)
        super()._load_from_state_dict(state, prefix, *rest)

    def extra_repr(self) -> str:
        return f"max_weight={self.max_weight:.3g}"


def parts_of(model: nn.Module) -> list[object]:
    """Returns all that a kernel stands in for if it reads and programs a model by itself."""
    modules = [m for m in model.modules() if type(m) is not nn.ModuleList]
    crossbars = [m for m in modules if isinstance(m, Crossbar)]
    return [*modules, *(part for c in crossbars for part in (c.memristor, c.reading))]
