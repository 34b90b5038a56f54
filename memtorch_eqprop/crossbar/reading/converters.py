"""The converters that drive an array's lines, and those that sense them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from memtorch_eqprop.crossbar.reading.stage import BuiltIn, Read
from memtorch_eqprop.ops.analog import MOST_BITS


@dataclass(frozen=True)
class InputConverters(BuiltIn):
    """Clips and rounds each vector that drives the array."""

    input_bits: int | None = None
    input_range: float | None = None

    def features(self) -> frozenset[str]:
        return super().features() | _precision(self.input_bits)

    def inputs(self, x: Tensor, read: Read) -> Tensor:
        if read.observer:
            read.observer(0, x)
        return _convert(x, self.input_bits, self.input_range)


@dataclass(frozen=True)
class OutputConverters(BuiltIn):
    """Clips and rounds the sums of each tile."""

    output_bits: int | None = None
    output_range: float | None = None
    tile: int | None = None

    def features(self) -> frozenset[str]:
        return super().features() | _precision(self.output_bits)

    def outputs(self, y: Tensor, read: Read) -> Tensor:
        if read.observer:
            read.observer(1, y)
        return _convert(y, self.output_bits, compensated(self.output_range, read))


def compensated(limit: float | None, read: Read) -> float | None:
    """Returns an output range as it seems after the compensation of drift, which follows it."""
    if limit and isinstance(read.gain, Tensor):
        return limit * float(read.gain) / read.crossbar.gain
    return limit


def full_scale(signal: Tensor, limit: float | None) -> Tensor | float:
    return limit or signal.detach().abs().amax(-1, True).clamp(min=torch.finfo(signal.dtype).tiny)


def _precision(bits: int | None) -> set[str]:
    return {f"converters of over {MOST_BITS} bits"} if bits and bits > MOST_BITS else set()


def _convert(signal: Tensor, bits: int | None, limit: float | None) -> Tensor:
    if limit:
        signal = signal.clamp(-limit, limit)
    if not bits:
        return signal
    exact = signal.detach().to(torch.promote_types(signal.dtype, torch.float32))
    scale, levels = full_scale(exact, limit), 2 ** (bits - 1) - 1
    rounded = (exact / scale * levels).round() / levels * scale
    return rounded.to(signal.dtype) + (signal - signal.detach())
