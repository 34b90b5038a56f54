"""One read of a crossbar, which takes signals through the stages of its path."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop.crossbar.reading.operands import check_vectors
from memtorch_eqprop.crossbar.reading.settings import Reading
from memtorch_eqprop.crossbar.reading.stage import Read, Stage
from memtorch_eqprop.ops import analog as native
from memtorch_eqprop.ops.reading import read_key


@dataclass(frozen=True, kw_only=True)
class AnalogMatrix(Read):
    """Stands in for `weight` in `x @ weight` and `x @ weight.T`. Gradients pass straight through
    the rounding and the noise.

    Read noise is drawn once per read, not once per product. A relaxation takes many products, but
    is too quick for the noise to change.

    Attributes:
        on_inputs, on_outputs: The stages before the array, and those after each tile.
        fused: Whether the kernels may stand in for all those stages.
        reading: What the kernels are told of them.
    """

    weight: Tensor
    number: Tensor
    on_inputs: tuple[Stage, ...]
    on_outputs: tuple[Stage, ...]
    fused: bool
    reading: Reading
    energy: Tensor
    seed: Tensor

    @property
    def T(self) -> "AnalogMatrix":
        return dataclasses.replace(
            self,
            weight=self.weight.mT,
            loads=self.loads and self.loads[::-1],
            variance=None if self.variance is None else self.variance.mT,
            forward=not self.forward,
        )

    mT = T

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Lets torch.compile trace `x @ matrix`, for which it would not try `__rmatmul__`."""
        if function in (Tensor.__matmul__, Tensor.matmul) and isinstance(args[0], Tensor):
            return args[1].__rmatmul__(args[0])
        return NotImplemented

    def __rmatmul__(self, input: Tensor) -> Tensor:
        width = self.weight.shape[-2]
        check_vectors(input, width, self.weight)
        size = self.reading.tile if self.reading.tile and self.reading.split else width
        tiles = [slice(first, first + size) for first in range(0, width, size)]
        if self.fused and self._suits_kernels(input):
            return self._natively(input.reshape(-1, width), tiles).view(*input.shape[:-1], -1)
        for stage in self.on_inputs:
            input = stage.inputs(input, self)
        return sum((self._tile(input, lines) for lines in tiles[1:]), self._tile(input, tiles[0]))

    def _tile(self, input: Tensor, lines: slice) -> Tensor:
        read = dataclasses.replace(self, lines=lines, driven=(driven := input[..., lines]))
        output = driven @ self.weight[..., lines, :]
        for stage in self.on_outputs:
            output = stage.outputs(output, read)
        return output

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

    def _natively(self, input: Tensor, tiles: list[slice]) -> Tensor:
        assert self.loads
        settings = self.reading.settings(0)
        converted, squares, joules = native.convert_inputs(input, self.loads[0], settings)
        if settings.heat:
            self.energy.add_(joules)
        converted, total = _passing(input, converted), None
        for lines in tiles:
            sums = converted[:, lines] @ self.weight[lines]
            variance = None if self.variance is None else squares[:, lines] @ self.variance[lines]
            key = read_key(self.seed, self.number, 2 * lines.start + self.forward)
            part = _passing(sums, native.convert_outputs(sums, variance, key, settings))
            total = part if total is None else total + part
        assert total is not None
        return total


def _passing(signal: Tensor, converted: Tensor) -> Tensor:
    """Returns the converted signal, whose gradient goes straight to the signal."""
    return converted + (signal - signal.detach()) if signal.requires_grad else converted
