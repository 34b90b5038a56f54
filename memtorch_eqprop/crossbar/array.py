"""The crossbar: one pair of conductances for each weight."""

import dataclasses
import json
import warnings
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from memtorch_eqprop._errors import InputError, check_format, check_number
from memtorch_eqprop.crossbar.programming import Programming, as_programming, pulse_settings
from memtorch_eqprop.devices import Memristor, as_memristor
from memtorch_eqprop.ops.crossbar import program
from memtorch_eqprop.ops.random import new_seed
from memtorch_eqprop.ops.reference.device import Devices, draw_devices
from memtorch_eqprop.ops.settings import MAX_PAIRS, VERIFY, CrossbarState

FORMAT = 1
_IDEAL_GAIN = 2.0**14  # a power of two, so that a weight survives the trip through siemens exactly
_CHUNK = 1 << 16  # pairs placed at a time, which keeps the temporaries in the cache


class Crossbar(nn.Module):
    """Weights held as `gain * (g_pos - g_neg)`, which change only by pulses.

    Args:
        weight: What the array holds at the start, to the nearest level. No pulse is counted for it.
        memristor: A `Memristor`, a preset's name or a device file.
        programming: A `Programming` or a policy's name.
        max_weight: The weight of a nominal pair at opposite ends of the range; it sets the gain.
        mask: False where there is no synapse. Those conductances are zero and get no pulses.
        symmetric: Whether one pair serves both (i, j) and (j, i). Requests for them are averaged.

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

    def __init__(
        self,
        weight: Tensor,
        memristor: Memristor | str = "tbfe",
        programming: Programming | str = "accumulate",
        *,
        max_weight: float = 1.0,
        mask: Tensor | None = None,
        symmetric: bool = False,
    ) -> None:
        super().__init__()
        check_number("max_weight", max_weight, 1e-12, 1e12)
        check_number("The number of weights", weight.numel(), 1, MAX_PAIRS)
        self.memristor = as_memristor(memristor)
        self.programming = as_programming(programming)
        self.max_weight = float(max_weight)
        self.symmetric = symmetric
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
        self._place(self._served(weight))
        # What the owner's parameter was last set to. It lives here so that tied layers share it.
        self.register_buffer("baseline", self.weight().to(weight.dtype))

    @property
    def gain(self) -> float:
        """Weight per siemens: the feedback resistance of the amplifier, in ohms."""
        m = self.memristor
        return _IDEAL_GAIN if m.ideal else self.max_weight / (m.g_max - m.g_min)

    def weight(self) -> Tensor:
        """The weights, read from the conductances."""
        return (self.g_pos - self.g_neg).mul_(self.gain)

    def program(self, change: Tensor) -> None:
        """Requests a weight change, which the policy turns into pulses."""
        self._write(self.state(), self._served(change))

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
        self._mirror()

    def state(self) -> CrossbarState:
        """The crossbar as the kernels take it. Whoever writes through this adds to `writes`."""
        settings = pulse_settings(self.memristor, self.programming, self.gain)
        tensors = self.g_pos, self.g_neg, self.remainder, self.pulses
        return CrossbarState(*tensors, settings, int(self.seed), int(self.writes))

    def present(self) -> Tensor:
        """Where there is a pair: inside the mask and, if symmetric, on or below the diagonal."""
        present = torch.ones_like(self.g_pos, dtype=torch.bool) if self.mask is None else self.mask
        return present.tril() if self.symmetric else present

    def devices(self, pairs: Tensor) -> Devices:
        """The traits of the pairs with these flat indices."""
        state = self.state()
        return draw_devices(state.settings, state.seed, pairs)

    def _served(self, values: Tensor) -> Tensor:
        """Checked weights or changes, with zeros where there is no physical pair."""
        if values.shape != self.g_pos.shape:
            raise InputError(
                f"Expected shape {tuple(self.g_pos.shape)}, not {tuple(values.shape)}."
            )
        values = values.detach().to(self.g_pos)
        if not values.sum().isfinite():  # one quick pass; the sum keeps any NaN or infinity
            raise InputError(
                "The requested weights hold NaN or infinity, so no pulse was sent. "
                "Check the inputs, or lower the learning rate."
            )
        if self.symmetric:
            values = (values + values.T) / 2
        return values * self.present() if self.symmetric or self.mask is not None else values

    def _write(self, state: CrossbarState, request: Tensor) -> None:
        program(state, request)
        self.writes += 1
        self._mirror()

    def _mirror(self) -> None:
        if self.symmetric:
            for g in (self.g_pos, self.g_neg):
                g.copy_(g.tril() + g.tril(-1).T)

    def _place(self, weight: Tensor) -> None:
        """Sets each pair about the middle of its range, as near to `weight` as its levels allow."""
        wanted, g_pos, g_neg = (
            weight.flatten() / self.gain,
            self.g_pos.view(-1),
            self.g_neg.view(-1),
        )
        if self.memristor.ideal:
            g_pos.copy_(wanted.relu())
            g_neg.copy_((-wanted).relu())
        else:
            for pairs in torch.arange(len(wanted), device=wanted.device).split(_CHUNK):
                d, difference = self.devices(pairs), wanted[pairs]
                positive = self._nearest(d, 0, (d.low + d.high).sum(0) / 4 + difference / 2)
                negative = self._nearest(d, 1, positive - difference)
                g_pos[pairs] = self._nearest(d, 0, negative + difference).to(g_pos.dtype)
                g_neg[pairs] = negative.to(g_pos.dtype)
        if self.mask is not None:
            self.g_pos *= self.mask
            self.g_neg *= self.mask
        self._mirror()

    def _nearest(self, devices: Devices, side: int, g: Tensor) -> Tensor:
        d = Devices(*(trait[side] for trait in devices))
        level = ((g - d.low) / (d.high - d.low)).clamp(0, 1)
        if self.memristor.levels is not None:
            level = (level * d.steps).round() / d.steps
        return d.conductance(level)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Casts like any module, but keeps counters whole and conductances out of 16 bits."""

        def cast(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            if tensor is self.baseline:
                return result
            dtype = _wide(result.dtype) if tensor.is_floating_point() else tensor.dtype
            if result.dtype != dtype:
                result = tensor.to(result.device, dtype)
            return result.contiguous()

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
        own, self.memristor = self.memristor, as_memristor(stored["memristor"])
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
