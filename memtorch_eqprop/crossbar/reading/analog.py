"""One read of a crossbar, with converters, noise and a meter."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from memtorch_eqprop.crossbar.reading.operands import check_vectors
from memtorch_eqprop.crossbar.reading.settings import Reading
from memtorch_eqprop.ops import analog as native
from memtorch_eqprop.ops.reading import read_key, read_noise
from memtorch_eqprop.ops.transforms import add_to


@dataclass(frozen=True)
class AnalogMatrix:
    """Stands in for `weight` in `x @ weight` and `x @ weight.T`. Gradients pass straight through
    the rounding and the noise.

    Read noise is drawn once per read, not once per product. A relaxation takes many products, but
    is too quick for the noise to change.
    """

    weight: Tensor
    loads: tuple[Tensor, Tensor] | None  # the siemens on each row of `weight`, and on each column
    variance: Tensor | None  # of each weight
    reading: Reading
    energy: Tensor  # the crossbar's meter
    seed: Tensor
    number: Tensor  # of this read
    fused: bool = False  # whether the kernels may stand in for the converters and the noise
    observer: Callable[[int, Tensor], None] | None = None  # sees inputs (0) and outputs (1)
    flipped: bool = False

    @property
    def T(self) -> "AnalogMatrix":
        return dataclasses.replace(
            self,
            weight=self.weight.mT,
            loads=self.loads and self.loads[::-1],
            variance=None if self.variance is None else self.variance.mT,
            flipped=not self.flipped,
        )

    def __rmatmul__(self, input: Tensor) -> Tensor:
        r, inputs = self.reading, self.weight.shape[-2]
        check_vectors(input, inputs, self.weight)
        if self.fused and self._suits_kernels(input):
            return self._natively(input.reshape(-1, inputs)).view(*input.shape[:-1], -1)
        if self.observer:
            self.observer(0, input)
        input = _convert(input, r.input_bits, r.input_range)
        if r.voltage and self.loads:
            drive, load = input.detach(), self.loads[0][..., None]
            drive, load = (t.to(self.energy.device).double() for t in (drive, load))
            volts = r.voltage * drive / _full_scale(drive, r.input_range)
            add_to(self.energy, r.duration * (volts.square() @ load).nansum())

        size = r.tile if r.tile and r.split else inputs
        total = self._tile(input, 0, size)
        for first in range(size, inputs, size):
            total = total + self._tile(input, first, size)
        return total

    def _tile(self, input: Tensor, first: int, size: int) -> Tensor:
        rows = slice(first, first + size)
        output = input[..., rows] @ self.weight[..., rows, :]
        if self.variance is not None:
            # The sum of every device's own normal noise is normal, with the sum of their variances.
            squares = input[..., rows].detach().to(self.variance.dtype).square()
            deviation = (squares @ self.variance[..., rows, :]).sqrt()
            noise = read_noise(deviation, self.seed, self.number, 2 * first + self.flipped)
            output = output + (deviation * noise).to(output.dtype)
        if self.observer:
            self.observer(1, output)
        return _convert(output, self.reading.output_bits, self.reading.output_range)

    def _suits_kernels(self, input: Tensor) -> bool:
        """Returns whether the kernels take this input.

        They keep no record of what was clipped, so they cannot serve a gradient through a fixed
        range.
        """
        r, weight = self.reading, self.weight
        learns = torch.is_grad_enabled() and (input.requires_grad or weight.requires_grad)
        alike = input.is_cpu and input.dtype == weight.dtype == torch.float32 and input.numel() > 0
        alike = alike and not torch.is_autocast_enabled("cpu")
        return alike and not (learns and (r.input_range or r.output_range))

    def _natively(self, input: Tensor) -> Tensor:
        assert self.loads
        settings, inputs = self.reading.settings(0), input.shape[1]
        converted, squares, joules = native.convert_inputs(input, self.loads[0], settings)
        if settings.heat:
            self.energy.add_(joules)
        converted, total = _passing(input, converted), None
        size = self.reading.tile if self.reading.tile and self.reading.split else inputs
        for first in range(0, inputs, size):
            rows = slice(first, first + size)
            sums = converted[:, rows] @ self.weight[rows]
            variance = None if self.variance is None else squares[:, rows] @ self.variance[rows]
            key = read_key(self.seed, self.number, 2 * first + self.flipped)
            part = _passing(sums, native.convert_outputs(sums, variance, key, settings))
            total = part if total is None else total + part
        assert total is not None
        return total


def _passing(signal: Tensor, converted: Tensor) -> Tensor:
    """Returns the converted signal, whose gradient goes straight to the signal."""
    return converted + (signal - signal.detach()) if signal.requires_grad else converted


def _full_scale(signal: Tensor, limit: float | None) -> Tensor | float:
    return limit or signal.detach().abs().amax(-1, True).clamp(min=torch.finfo(signal.dtype).tiny)


def _convert(signal: Tensor, bits: int | None, limit: float | None) -> Tensor:
    if limit:
        signal = signal.clamp(-limit, limit)
    if not bits:
        return signal
    exact = signal.detach().to(torch.promote_types(signal.dtype, torch.float32))
    scale, levels = _full_scale(exact, limit), 2 ** (bits - 1) - 1
    rounded = (exact / scale * levels).round() / levels * scale
    return rounded.to(signal.dtype) + (signal - signal.detach())
