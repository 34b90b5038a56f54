"""The crossbar: one pair of conductances for each weight."""

import dataclasses
import json
import warnings
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from memtorch_eqprop._errors import InputError, check_format, check_number
from memtorch_eqprop.crossbar.analog import AnalogMatrix
from memtorch_eqprop.crossbar.placement import place
from memtorch_eqprop.crossbar.programming import Programming, as_programming, pulse_settings
from memtorch_eqprop.crossbar.reading import Reading, as_reading
from memtorch_eqprop.devices.memristor import READ_EFFECTS, Memristor, as_memristor
from memtorch_eqprop.ops.crossbar import follow, program
from memtorch_eqprop.ops.library import runs_natively
from memtorch_eqprop.ops.random import new_seed
from memtorch_eqprop.ops.reading import sense
from memtorch_eqprop.ops.reference.device import Devices, draw_devices
from memtorch_eqprop.ops.settings import MAX_PAIRS, VERIFY, CrossbarState, Matrix

FORMAT = 1
_IDEAL_GAIN = 2.0**14  # a power of two, so that a weight survives the trip through siemens exactly
_NOT_FINITE = (
    "The requested weights hold NaN or infinity, so no pulse was sent. "
    "Check the inputs, or lower the learning rate."
)


class Crossbar(nn.Module):
    """Weights held as `gain * (g_pos - g_neg)`, which change only by pulses.

    Args:
        weight: What the array holds at the start, to the nearest level. No pulse is counted for it.
        memristor: A `Memristor`, a preset's name or a device file.
        programming: A `Programming` or a policy's name.
        reading: Converters, tiles and the like; none by default.
        max_weight: The weight of a nominal pair at opposite ends of the range; it sets the gain.
        mask: False where there is no synapse. Those conductances are zero and get no pulses.
        symmetric: Whether one pair serves both (i, j) and (j, i). Requests for them are averaged.
        groups: The outputs are split evenly among so many arrays, as in a grouped convolution.

    Attributes:
        g_pos, g_neg: The conductances, in siemens.
        pulses: How many each device has had, of shape (2, *weight.shape): positive, then negative.
    """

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

    def __init__(
        self,
        weight: Tensor,
        memristor: Memristor | str = "tbfe",
        programming: Programming | str = "accumulate",
        reading: Reading | None = None,
        *,
        max_weight: float = 1.0,
        mask: Tensor | None = None,
        symmetric: bool = False,
        groups: int = 1,
    ) -> None:
        super().__init__()
        check_number("max_weight", max_weight, 1e-12, 1e12)
        check_number("The number of weights", weight.numel(), 1, MAX_PAIRS)
        self.memristor = as_memristor(memristor)
        self.programming = as_programming(programming)
        self.max_weight = float(max_weight)
        self.reading = as_reading(reading)
        self.reading.check(self.memristor)
        self.symmetric, self.groups = symmetric, groups
        self._sensed: tuple[Any, Tensor, Tensor] | None = None
        if symmetric and (weight.dim() != 2 or weight.shape[0] != weight.shape[1]):
            raise InputError(f"Symmetric weights must be square, not {tuple(weight.shape)}.")
        if mask is not None:
            mask = mask.to(weight.device, torch.bool, copy=True)
            if mask.shape != weight.shape or (symmetric and not mask.equal(mask.T)):
                kind = "symmetric and " if symmetric else ""
                raise InputError(f"The mask must be {kind}of shape {tuple(weight.shape)}.")

        for name in ("g_pos", "g_neg", "remainder"):
            self.register_buffer(name, weight.new_zeros(weight.shape, dtype=_wide(weight.dtype)))
        self.register_buffer("pulses", weight.new_zeros(2, *weight.shape, dtype=torch.int32))
        self.register_buffer("mask", mask)
        self.register_buffer("seed", new_seed().to(weight.device))
        self.register_buffer("writes", torch.zeros_like(self.seed))
        self.register_buffer("reads", torch.zeros_like(self.seed))
        self.register_buffer("read_energy", torch.zeros_like(self.seed, dtype=torch.float64))
        self._place(self._served(weight))
        # What the owner's parameter was last set to. It lives here so that tied layers share it.
        self.register_buffer("baseline", self.weight().to(weight.dtype))

    @property
    def gain(self) -> float:
        """Weight per siemens: the feedback resistance of the amplifier, in ohms."""
        m = self.memristor
        return _IDEAL_GAIN if m.ideal else self.max_weight / (m.g_max - m.g_min)

    @property
    def distorts(self) -> bool:
        """Whether drift or wires make the weights seem other than they are."""
        return bool(self.reading.wire_resistance or (self.reading.age and self.memristor.drift))

    @property
    def analog(self) -> bool:
        """Whether a product with the weights meets converters, noise or a meter."""
        return bool(self.reading.converts or self.reading.voltage or self.memristor.read_noise)

    @property
    def exact(self) -> bool:
        return not (self.distorts or self.analog)

    def weight(self) -> Tensor:
        """The weights that the conductances hold."""
        return (self.g_pos - self.g_neg).mul_(self.gain)

    def sensed(self) -> Tensor:
        """The weights as a read finds them, after drift and through the wires."""
        if not self.distorts:
            return self.weight()
        g_pos, g_neg = self._sense()
        return (g_pos - g_neg).mul_(self.gain).view(self.g_pos.shape)

    def matrix(self, weight: Tensor | None = None) -> Matrix:
        """Starts a read. `weight` is `sensed()`, perhaps with a gradient attached."""
        weight = self.sensed() if weight is None else weight
        if not self.analog:
            return weight
        g, noise = self._sense(), self.gain * self.memristor.read_noise
        variance = (noise * g).square().sum(0) if noise else None
        number = self.reads.add_(1).clone()
        return AnalogMatrix(
            weight.reshape(g.shape[1:]),
            g.sum(0),
            variance,
            self.reading,
            self.read_energy,
            self.seed,
            number,
        )

    def program(self, change: Tensor) -> None:
        """Requests a weight change, which the policy turns into pulses."""
        self._write(self.state(), self._served(change))

    def follow(self, weight: Tensor) -> None:
        """Requests what has changed in `weight` since `show`, if anything, and shows the result."""
        baseline = self.baseline
        plain = self.mask is None and not self.symmetric
        if plain and runs_natively(weight, baseline) and weight.is_contiguous():
            writes = follow(self.state(), weight, baseline)
            if writes < 0:
                raise InputError(_NOT_FINITE)
            self.writes.add_(writes)
        elif not torch.equal(weight, baseline):
            try:
                self.program(weight - baseline)
            finally:
                self.show(weight)

    def show(self, weight: Tensor) -> None:
        """Sets the owner's parameter to what the devices hold."""
        weight.copy_(self.baseline.copy_(self.weight()))

    def set_weight(self, weight: Tensor) -> None:
        """Writes these weights by program-and-verify, whatever the policy."""
        change = self._served(weight) - self._served(self.weight())
        if self.memristor.ideal:
            self._place(self._served(weight))
            return
        state = self.state()
        self.remainder.zero_()
        self._write(state._replace(settings=state.settings._replace(policy=VERIFY)), change)
        self.remainder.zero_()

    def start_over(self, weight: Tensor, max_weight: float | None = None) -> None:
        """Becomes an unused array with the same devices, to which `weight` is then written."""
        self.max_weight = max_weight or self.max_weight
        self.pulses.zero_()
        self.writes.zero_()
        self.read_energy.zero_()
        self._place(torch.zeros_like(self.g_pos))
        self.set_weight(weight)

    def switch(self, on: Tensor) -> None:
        """Puts each device, of shape (2, *weight.shape), at the top or the bottom of its range.

        Like the initial weights, this counts no pulse. An ideal device's top is `max_weight`.
        """
        on, pairs = on.flatten(1), torch.arange(self.g_pos.numel(), device=on.device)
        if self.memristor.ideal:
            g = on * (self.max_weight / self.gain)
        else:
            g = self.devices(pairs).conductance(on.double())
        for own, new in zip((self.g_pos, self.g_neg), g, strict=True):
            own.copy_(new.view_as(own) * self.present())
        self._mirror(self.g_pos, self.g_neg)

    def state(self) -> CrossbarState:
        """The crossbar as the kernels take it. Whoever writes through this adds to `writes`."""
        settings = pulse_settings(self.memristor, self.programming, self.gain)
        tensors = self.g_pos, self.g_neg, self.remainder, self.pulses
        reader = None if self.exact else self.matrix
        return CrossbarState(*tensors, settings, int(self.seed), int(self.writes), reader)

    def present(self) -> Tensor:
        """Where there is a pair: inside the mask and, if symmetric, on or below the diagonal."""
        present = torch.ones_like(self.g_pos, dtype=torch.bool) if self.mask is None else self.mask
        return present.tril() if self.symmetric else present

    def devices(self, pairs: Tensor) -> Devices:
        """The traits of the pairs with these flat indices."""
        state = self.state()
        return draw_devices(state.settings, state.seed, pairs)

    def _sense(self) -> Tensor:
        """The conductances as a read finds them, of shape (2, [groups,] outputs, inputs)."""
        m, r, g = self.memristor, self.reading, torch.stack([self.g_pos, self.g_neg]).flatten(2)
        g = g.unflatten(1, (self.groups, -1)) if self.groups > 1 else g
        if not self.distorts:
            return g
        path = r.age, m.drift, m.drift_spread, r.tile or 0, r.wire_resistance, m.g_max
        if torch.compiler.is_compiling():
            return self._sense_anew(g, path)
        # The last result is reused if all that it came from is the same, so it is never stale.
        key = path, int(self.seed), g.device, g.dtype
        if not (self._sensed and self._sensed[0] == key and torch.equal(self._sensed[1], g)):
            self._sensed = key, g, self._sense_anew(g, path)
        return self._sensed[2]

    def _sense_anew(self, g: Tensor, path: tuple[Any, ...]) -> Tensor:
        g = sense(g, self.seed, *path)
        self._mirror(g[0], g[1])
        return g

    def _served(self, values: Tensor) -> Tensor:
        """Checked weights or changes, with zeros where there is no physical pair."""
        if values.shape != self.g_pos.shape:
            raise InputError(
                f"Expected shape {tuple(self.g_pos.shape)}, not {tuple(values.shape)}."
            )
        values = values.detach().to(self.g_pos)
        if not values.sum().isfinite():  # one quick pass; the sum keeps any NaN or infinity
            raise InputError(_NOT_FINITE)
        if self.symmetric:
            values = (values + values.T) / 2
        return values * self.present() if self.symmetric or self.mask is not None else values

    def _write(self, state: CrossbarState, request: Tensor) -> None:
        program(state, request)
        self.writes += 1
        self._mirror(self.g_pos, self.g_neg)

    def _mirror(self, *conductances: Tensor) -> None:
        if self.symmetric:
            for g in conductances:
                g.copy_(g.tril() + g.tril(-1).T)

    def _place(self, weight: Tensor) -> None:
        place(self.state(), weight)
        if self.mask is not None:
            self.g_pos *= self.mask
            self.g_neg *= self.mask
        self._mirror(self.g_pos, self.g_neg)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Casts like any module, but keeps counters whole and conductances out of 16 bits."""

        def cast(tensor: Tensor) -> Tensor:
            result = fn(tensor.flatten()).view(tensor.shape)  # flat, it keeps its memory format
            if tensor is self.baseline:
                return result
            counts = tensor is self.read_energy or not tensor.is_floating_point()
            dtype = tensor.dtype if counts else _wide(result.dtype)
            return result if result.dtype == dtype else tensor.to(result.device, dtype)

        return super()._apply(cast, recurse)

    def get_extra_state(self) -> Tensor:
        """What the conductances mean: JSON, as bytes so that all state is tensors."""
        description = {
            "format": FORMAT,
            "memristor": dataclasses.asdict(self.memristor),
            "max_weight": self.max_weight,
        }
        return torch.tensor(list(json.dumps(description).encode()), dtype=torch.uint8)

    def set_extra_state(self, state: Any) -> None:
        """Runs after the buffers are loaded. Weights stored on another device are written anew."""
        stored = json.loads(bytes(state.tolist()))
        check_format("The stored crossbar", stored["format"], FORMAT)
        own = self.memristor
        self.memristor = as_memristor(stored["memristor"])
        if not self.memristor.ideal:
            effects = {name: getattr(own, name) for name in READ_EFFECTS}
            self.memristor = dataclasses.replace(self.memristor, **effects)
        if not self.memristor.ideal or own.ideal:
            self.max_weight = stored["max_weight"]
        if self.memristor != own:
            weight = self.weight()
            self.memristor = own
            beyond = 0 if own.ideal else int((weight.abs() > self.max_weight).sum())
            warnings.warn(
                "The weights were stored on another memristor, and are written to this one by "
                "program-and-verify."
                + (f" {beyond:,} exceed max_weight {self.max_weight:g}." if beyond else ""),
                stacklevel=2,
            )
            self.start_over(weight)

    def extra_repr(self) -> str:
        return f"{self.programming.policy}, max_weight={self.max_weight:.3g}"


def _wide(dtype: torch.dtype) -> torch.dtype:
    if not dtype.is_floating_point:
        raise InputError(f"Conductances cannot be {dtype}. Use a real floating-point dtype.")
    return dtype if dtype == torch.float64 else torch.float32
