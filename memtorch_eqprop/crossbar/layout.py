"""Where a crossbar's devices are, what they hold, and the counters beside them."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop.crossbar import bank
from memtorch_eqprop.devices.model import DeviceModel, Devices, draw_pairs
from memtorch_eqprop.ops.precision import float64_home
from memtorch_eqprop.ops.random import fork
from memtorch_eqprop.ops.reading import refuse_if_averaged
from memtorch_eqprop.ops.settings import MAX_PAIRS, Count

_IDEAL_GAIN = 2.0**14  # a power of two, so that a weight survives the trip through siemens exactly
_RENAMED = (("settle", "reconcile"), ("analog", "acts_on_signals"))


def gain_of(g_min: float, g_max: float, max_weight: float) -> float:
    """Returns the weight per siemens at which the conductance range spans `max_weight`."""
    return _IDEAL_GAIN if math.isinf(g_max) else max_weight / (g_max - g_min)


class Layout(nn.Module):
    """The devices of a `Crossbar`, as its scheme, its read path and its counters see them.

    Attributes:
        g_pos, g_neg: The conductances, in siemens.
        pulses: How many each device has had, of shape (2, *weight.shape): positive, then negative.
        baseline: What the owner's parameter was last set to. Tied layers share it.
        tally: What its circuits have done while it learnt, by `Count`.
        bank: The single devices, if each side of a pair has several in parallel.
        driven, sensed_in_inference: Whether converters drive its inputs, and whether an inference
            converts its outputs. Inside a resistive network, wires take their place.
        paired: Whether there are negative devices. A resistive network's arrays have none.
    """

    paired: ClassVar[bool] = True
    driven = sensed_in_inference = True
    memristor: DeviceModel
    max_weight: float
    # These are built on a layout, so `Crossbar` gives their types.
    programming: Any
    scheme: Any
    reading: Any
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

    def __init__(self, like: Tensor, mask: Tensor | None, symmetric: bool, groups: int) -> None:
        super().__init__()
        check_number("The number of weights", like.numel(), 1, MAX_PAIRS)
        self.symmetric, self.groups = symmetric, groups
        if symmetric and (like.dim() != 2 or like.shape[0] != like.shape[1]):
            raise InputError(f"Symmetric weights must be square, not {tuple(like.shape)}.")
        if mask is not None:
            if mask.is_meta:
                raise InputError("A mask on the meta device has no values. Make it on the CPU.")
            # If the weights are on the meta device, the mask stays on the CPU to keep its values.
            mask = mask.to("cpu" if like.is_meta else like.device, torch.bool, copy=True)
            if mask.shape != like.shape or (symmetric and not mask.equal(mask.T)):
                kind = "symmetric and " if symmetric else ""
                raise InputError(f"The mask must be {kind}of shape {tuple(like.shape)}.")

        dtype = _conductance_dtype(like.dtype)
        for name in ("g_pos", "g_neg", "remainder"):
            self.register_buffer(name, like.new_zeros(like.shape, dtype=dtype))
        self.register_buffer("pulses", like.new_zeros(2, *like.shape, dtype=torch.int32))
        self.register_buffer("mask", mask)
        for name in ("seed", "writes", "reads"):
            self.register_buffer(name, like.new_zeros((), dtype=torch.int64))
        meter = torch.zeros((), dtype=torch.float64, device=float64_home(like.device))
        self.register_buffer("read_energy", meter)
        self.register_buffer("baseline", like.new_zeros(like.shape))
        # The tally is saved inside the extra state, so it adds no key to a state dict.
        self.register_buffer("tally", self.seed.new_zeros(len(Count)), persistent=False)

    def __init_subclass__(cls) -> None:
        """A method with two names is overridden under both."""
        super().__init_subclass__()
        for names in _RENAMED:
            if len(own := [vars(cls)[name] for name in names if name in vars(cls)]) == 1:
                for name in names:
                    setattr(cls, name, own[0])

    def _make_bank(self) -> None:
        parallel = self.memristor.parallel
        check_number(
            "The number of weights times parallel", self.g_pos.numel() * parallel, 1, MAX_PAIRS
        )
        self.bank = bank.Bank(self.g_pos, parallel) if parallel > 1 else None

    @property
    def gain(self) -> float:
        """Weight per siemens: the feedback resistance of the amplifier, in ohms."""
        m = self.memristor
        return gain_of(m.g_min, m.g_max, self.max_weight / m.parallel)

    @property
    def sides(self) -> int:
        """How many conductances make a weight: two, or one without negative devices."""
        return 2 if self.paired else 1

    @property
    def takes_pulses(self) -> bool:
        """Whether its devices are real. Ideal ones take any value at once, and at no cost."""
        return not self.memristor.ideal

    @property
    def takes_products(self) -> bool:
        """Whether its scheme needs each request as a sum of outer products."""
        return self.scheme.takes_products and not self.memristor.ideal

    def rescale(self, max_weight: float) -> None:
        """Changes the gain, and with it every weight that the conductances hold."""
        vars(self)["max_weight"] = float(max_weight)

    def carried_over(self, weight: Tensor, max_weight: float) -> Tensor:
        """Returns the weights to hold in place of `weight`, which an array with that `max_weight`
        held. For pairs of devices, they are the same.
        """
        return weight

    def weight(self) -> Tensor:
        """Returns the weights that the conductances hold: `gain * (g_pos - g_neg)`."""
        return (self.g_pos - self.g_neg).mul_(self.gain)

    def by_group(self, values: Tensor) -> Tensor:
        """Returns a value for each weight in the shape ([groups,] outputs, inputs)."""
        values = values.flatten(1)
        return values.unflatten(0, (self.groups, -1)) if self.groups > 1 else values

    def present(self) -> Tensor:
        """Returns a boolean tensor, in the shape of the weights, that is true where a pair exists.

        Pairs exist inside the mask and, in a symmetric array, only on or below the diagonal.
        """
        present = torch.ones_like(self.g_pos, dtype=torch.bool) if self.mask is None else self.mask
        return present.tril() if self.symmetric else present

    def on_pairs(self, values: Tensor) -> Tensor:
        """Returns weights or changes as the pairs get them, with zeros where there is none."""
        if self.symmetric:
            values = (values + values.T) / 2
        return values * self.present() if self.symmetric or self.mask is not None else values

    def devices(self, pairs: Tensor) -> Devices:
        """Returns the traits of the pairs with these flat indices, each of shape (2, pairs).

        They are in float64, and so on the CPU if the crossbar's GPU lacks that type.
        """
        return bank.as_one(self.member_devices(self.places(pairs)), self.memristor.parallel)

    def members(self) -> tuple[Any, Tensor]:
        """Returns the conductances and the pulse counts of the single devices, indexed by side.

        A side of a pair has one such member, unless several devices are in parallel.
        """
        if self.bank is None:
            return (self.g_pos, self.g_neg), self.pulses
        return self.bank.g, self.bank.pulses

    def stacked_members(self) -> Tensor:
        """Returns their conductances in the shape (2, devices in parallel, *weight.shape)."""
        return torch.stack([self.g_pos, self.g_neg])[:, None] if self.bank is None else self.bank.g

    def places(self, pairs: Tensor) -> Tensor:
        """Returns the flat indices of these pairs' members, in a side of `members()`."""
        members = torch.arange(self.memristor.parallel, device=pairs.device)
        return (pairs + self.g_pos.numel() * members[:, None]).flatten()

    def member_devices(self, places: Tensor, model: DeviceModel | None = None) -> Devices:
        """Returns the traits of single devices, by their flat indices in a side of `members()`."""
        refuse_if_averaged(self.seed)
        key = fork(int(self.seed), 0)
        return draw_pairs(model or self.memristor, key, places.to(float64_home(places.device)))

    def mirror(self, *conductances: Tensor) -> None:
        """If the array is symmetric, copies what lies below each one's diagonal to above it."""
        if self.symmetric:
            for g in conductances:
                g.copy_(g.tril() + g.tril(-1).T)

    def reconcile(self) -> None:
        """Updates `g_pos` and `g_neg`: sums any parallel devices, and applies mask and symmetry."""
        if self.bank is not None:
            self.g_pos.copy_(self.bank.g[0].sum(0))
            self.g_neg.copy_(self.bank.g[1].sum(0))
        if self.mask is not None:
            self.g_pos *= self.mask
            self.g_neg *= self.mask
        self.mirror(self.g_pos, self.g_neg)

    settle = reconcile

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Casts like any module, but counters keep their dtype, and conductances at least 32 bits.

        Only `baseline` is cast freely, because it must match the layer's parameter.
        """
        home = fn(self.seed).device

        def cast(tensor: Tensor) -> Tensor:
            if tensor is self.mask:  # `to_empty` must not lose the mask's values
                return tensor.to("cpu" if home.type == "meta" else home)
            if tensor is self.read_energy and float64_home(home) != home:
                return torch.zeros_like(tensor, device="cpu") if tensor.is_meta else tensor.cpu()
            # Flattening keeps a cast such as channels_last from changing the layout in memory.
            result = fn(tensor.flatten()).view(tensor.shape)
            if tensor is self.baseline:
                return result
            counts = tensor is self.read_energy or not tensor.is_floating_point()
            dtype = tensor.dtype if counts else _conductance_dtype(result.dtype)
            return result if result.dtype == dtype else tensor.to(result.device, dtype)

        return super()._apply(cast, recurse)


def _conductance_dtype(dtype: torch.dtype) -> torch.dtype:
    """Returns the dtype of the conductances for weights of this dtype: float32 or float64."""
    if not dtype.is_floating_point:
        raise InputError(f"Conductances cannot be {dtype}. Use a real floating-point dtype.")
    return dtype if dtype == torch.float64 else torch.float32
