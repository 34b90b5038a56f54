"""The crossbar: one pair of conductances for each weight.

It is a facade over a layout of devices, a read path, an update scheme and counters.
"""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor, nn

from memtorch_eqprop._errors import InputError, check_number, warn
from memtorch_eqprop.crossbar import cautions, placement, serialization
from memtorch_eqprop.crossbar.cost import counters
from memtorch_eqprop.crossbar.gradient_products import Ledger, refusal
from memtorch_eqprop.crossbar.layout import Layout
from memtorch_eqprop.crossbar.programming import requests
from memtorch_eqprop.crossbar.programming.base import UpdateScheme
from memtorch_eqprop.crossbar.programming.factory import Programming, as_programming, pairwise
from memtorch_eqprop.crossbar.reading.path import ReadPath
from memtorch_eqprop.crossbar.reading.settings import Reading, as_reading
from memtorch_eqprop.devices.model import DeviceModel
from memtorch_eqprop.devices.sources import as_memristor
from memtorch_eqprop.ops import crossbar as native
from memtorch_eqprop.ops import features
from memtorch_eqprop.ops.arrays import as_tensor, takes_arrays
from memtorch_eqprop.ops.kernels import Kernel, has_kernel
from memtorch_eqprop.ops.random import new_seed
from memtorch_eqprop.ops.reading import refuse_if_averaged
from memtorch_eqprop.ops.settings import Count, CrossbarState, Matrix, Products
from memtorch_eqprop.ops.torch_internals import transforming
from memtorch_eqprop.ops.waiting import advance, if_true, postponing

SETTINGS = ("memristor", "programming", "reading", "max_weight")
LEAST_RANGE = 1e-12  # the smallest max_weight
_READ = Kernel(
    "reading", frozenset({features.TRAINS, features.MASK, features.SYMMETRY, features.GROUPS})
)
_FOLLOW = Kernel("programming", features.DEVICE | features.SCHEME | {features.GROUPS})


@has_kernel
class Crossbar(Layout):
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
    """

    programming: Programming | UpdateScheme
    scheme: UpdateScheme
    reading: Reading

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
        super().__init__(weight, mask, symmetric, groups)
        self.read_path, self.ledger = ReadPath(), Ledger()
        self._configure(memristor, programming, reading, max_weight)
        self._make_bank()
        self._adopt_scheme()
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
        self.set_ranges(*self.read_path.calibrated)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "sensor" in state:  # its name in release 0.2
            state["read_path"] = state.pop("sensor")
        super().__setstate__(state)
        self.read_path.arrange(self.memristor, self.reading)

    def _adopt_scheme(self) -> None:
        """Gives the crossbar its own copy of the scheme. The caller must then set that up."""
        self.add_module("scheme", self.programming.new_scheme())
        vars(self)["programming"] = self.scheme.as_given()

    def __setattr__(self, name: str, value: Any) -> None:
        """A setting that is assigned later is checked like one that was given at the start."""
        name = "programming" if name == "scheme" else name
        if name not in SETTINGS:
            return super().__setattr__(name, value)
        before = {key: getattr(self, key) for key in SETTINGS}
        weight = self.weight()
        self._configure(**before | {name: value})
        if name in ("memristor", "reading"):
            self.scheme.adapt(self)
        if name == "programming":
            if any(a.pulses.any() for a in self.scheme.modules() if isinstance(a, Layout)):
                warn(
                    "The old scheme's own array is gone, and usage no longer counts its cost.",
                    stacklevel=2,
                )
            self._adopt_scheme()
            self.scheme.setup(self)
        elif not serialization.holds_alike(self.memristor, before["memristor"]):
            warn(
                "The conductances do not suit the new memristor, so the weights are written to it "
                "by program-and-verify. Call layer.refresh() to see them in layer.weight.",
                stacklevel=2,
            )
            self.start_over(self.carried_over(weight, before["max_weight"]))
        elif self.max_weight != before["max_weight"] and self.takes_pulses:
            warn(
                "max_weight sets the gain, so every weight has been multiplied by "
                f"{self.max_weight / before['max_weight']:.3g}. Call layer.refresh() to accept "
                "that, or layer.set_weight(layer.weight) to write the old weights again.",
                stacklevel=2,
            )

    @takes_arrays
    def renew(self, weight: Tensor) -> None:
        """Draws new devices, sets them to `weight`, and resets every counter."""
        if self.g_pos.is_meta:
            return
        self.begin(new_seed())
        placement.place(self, self._fitting(weight, tolerated=0.01))  # the tail of a random start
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
    def distorts(self) -> bool:
        """Whether a stage, such as drift, makes a read find other weights than were written."""
        return bool(self.read_path.on_conductances)

    @property
    def acts_on_signals(self) -> bool:
        """Whether a stage acts on each vector, so that products must go through `matrix()`."""
        own = type(self).matrix is not Crossbar.matrix or "matrix" in self.__dict__
        return bool(own or self.read_path.on_inputs or self.read_path.on_outputs)

    analog = acts_on_signals

    @property
    def exact(self) -> bool:
        """Whether a read is a plain matrix product with `weight()`."""
        return not (self.distorts or self.acts_on_signals)

    def features(self) -> set[str]:
        """Returns what a kernel must support to stand in for it, apart from its other parts."""
        used = {
            features.TRAINS: self.takes_products,
            features.MASK: self.mask is not None,
            features.SYMMETRY: self.symmetric,
            features.GROUPS: self.groups > 1,
        }
        return {name for name, applies in used.items() if applies}

    def sensed(self) -> Tensor:
        """Returns the weights as a read finds them, after drift and through the wires."""
        if not self.distorts or self.g_pos.is_meta:
            return self.weight()
        g_pos, g_neg, gain = self.read_path.sensed(self)
        if type(self).weight is Layout.weight and "weight" not in self.__dict__:
            return (g_pos - g_neg).mul_(gain).view(self.g_pos.shape)
        written = self.g_pos, self.g_neg
        try:  # an override makes its weights from the conductances that the read finds
            self.g_pos, self.g_neg = g_pos.view_as(self.g_pos), g_neg.view_as(self.g_neg)
            return self.weight() * (gain / self.gain)
        finally:
            self.g_pos, self.g_neg = written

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

        Those products go through the stages of the read path. `weight` defaults to `sensed()`. Pass
        it to use a copy that has a gradient attached.
        """
        weight = self.sensed() if weight is None else weight
        if weight.is_meta or not self.acts_on_signals:
            return weight
        if self.read_path.on_inputs or self.read_path.on_outputs:
            return self.read_path.matrix(self, weight)
        return self.by_group(weight)  # for an override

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
        self.mirror(self.g_pos, self.g_neg)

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
        plain = plain and weight.is_contiguous() and weight.is_cpu
        if plain and _FOLLOW.serves((self, self.memristor, self.scheme), weight, baseline):
            writes = native.follow(self.state(), weight, baseline)
            if writes < 0:
                requests.refuse_not_finite()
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
        if not self.takes_pulses or self.memristor.defines("write_error"):
            self.writes.add_(self.takes_pulses)  # so that each write has its own errors
            placement.place(self, weight)
            return
        verifying = dataclasses.replace(pairwise(self.programming), policy="verify")
        before = self._served(self.weight())
        self.remainder.zero_()
        self._write(verifying.new_scheme(), weight - before)
        self.remainder.zero_()
        wanted = weight.clamp(-self.max_weight, self.max_weight)
        reach = (verifying.tolerance + 1) * 2 * self.max_weight / self.memristor.steps
        cautions.report_shortfall(wanted - before, wanted - self._served(self.weight()), reach)

    @takes_arrays
    def start_over(self, weight: Tensor, max_weight: float | None = None) -> None:
        """Keeps the same devices but forgets their use so far, and then writes `weight` to them."""
        self.rescale(max_weight or self.max_weight)
        self._forget_use()
        placement.place(self, torch.zeros_like(self.g_pos))
        self.set_weight(weight)

    def replace_devices(self, weight: Tensor, **settings: Any) -> None:
        """Draws new devices and writes `weight` to them.

        `settings` may give a new `memristor`, `programming`, `reading` or `max_weight`.
        """
        kept = {name: getattr(self, name) for name in SETTINGS}
        self._configure(**kept | settings)
        self._adopt_scheme()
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

    def state(self, programming: Programming | None = None) -> CrossbarState:
        """Returns the tensors and settings that the native kernels need, for the built-in device
        and schemes. Whoever writes through them then calls `wrote`."""
        return requests.state_of(self, programming)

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
        return self.on_pairs(self._checked(values))

    def _fitting(self, weight: Tensor, tolerated: float = 0) -> Tensor:
        """Returns `_served(weight)`, and warns if the devices will clip these weights."""
        weight = self._served(weight)
        if self.takes_pulses:
            cautions.report_clipping(weight, self.max_weight, tolerated)
        return weight

    def _write(self, scheme: Any, request: Tensor) -> None:
        requests.write_matrix(self, scheme, request)
        self.wrote(1, scheme)
        self.mirror(self.g_pos, self.g_neg)

    def get_extra_state(self) -> Tensor:
        """Returns the device, weight range and tally that go with the conductances, as bytes."""
        refuse_if_averaged(self.seed)
        return serialization.encode(self, self.read_path.calibrated)

    def set_extra_state(self, state: Any) -> None:
        """Loads what `get_extra_state` returned. Weights from another device are written anew."""
        found = serialization.decode(state)
        if found.paired != self.paired:
            raise InputError(
                "A resistive network has one device for each synapse, and other layers have two. "
                "Load the state into the kind of network that it came from."
            )
        self.tally = torch.tensor(found.counts or [0] * len(Count), device=self.g_pos.device)
        if found.counts is None:
            self.tally[Count.UNCOUNTED] = self.writes
        self.set_ranges(*found.ranges or (None, None))
        if math.isfinite(found.fields["g_max"]) or not self.takes_pulses:
            self.rescale(found.max_weight)
        if not serialization.is_same_device(found.name, found.fields, self.memristor):
            warn(
                "The weights were stored on another memristor, and are written to this one by "
                "program-and-verify.",
                stacklevel=2,
            )
            self.start_over(found.weights_for(self, self.g_pos - self.g_neg))

    def set_ranges(self, input: float | None, output: float | None) -> None:
        """Gives its converters calibrated ranges, or with None drops them.

        They are saved with the conductances, and hold under any new reading that sets none.
        """
        vars(self)["reading"] = self.read_path.calibrate(self.reading, (input, output))
        self.read_path.arrange(self.memristor, self.reading)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        serialization.adapt_parts(state, prefix, self)
        super()._load_from_state_dict(state, prefix, *rest)

    def extra_repr(self) -> str:
        return f"max_weight={self.max_weight:.3g}"


def parts_of(model: nn.Module) -> list[object]:
    """Returns all that a kernel stands in for if it reads and programs a model by itself."""
    modules = [m for m in model.modules() if type(m) is not nn.ModuleList]
    crossbars = [m for m in modules if isinstance(m, Crossbar)]
    return [*modules, *(part for c in crossbars for part in (c.memristor, c.reading, c.read_path))]
