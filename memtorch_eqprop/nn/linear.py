"""`nn.Linear` on memristors."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop.crossbar import Crossbar, Programming, Reading, UpdateScheme
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.nn.module import HEADROOM, MemristiveLayer, usual_max_weight
from memtorch_eqprop.nn.products import of_linear
from memtorch_eqprop.ops.kernels import has_kernel
from memtorch_eqprop.ops.settings import MAX_PAIRS, Products


@has_kernel
class MemristiveLinear(MemristiveLayer):
    """A linear layer whose weights are conductance pairs. The bias is digital.

    >>> layer = MemristiveLinear(784, 10, memristor="tbfe")
    >>> layer.crossbar.g_pos.shape
    torch.Size([10, 784])

    Args:
        in_features, out_features, bias, device, dtype: As in `nn.Linear`.
        memristor: A device model, a preset's name or a device file.
        programming: A `Programming`, a policy's name or an `UpdateScheme`.
        reading: Converters, tiles and the like; none by default.
        max_weight: The largest weight that a nominal pair holds. The default is 8 / sqrt(inputs),
            eight times the largest initial one.
        init_scale: Weights and biases start uniform within +-init_scale / sqrt(inputs).
        mask: False where there is no synapse.
        symmetric: Whether one pair serves both (i, j) and (j, i).
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        memristor: DeviceModel | str = "tbfe",
        programming: Programming | UpdateScheme | str = "accumulate",
        reading: Reading | None = None,
        max_weight: float | None = None,
        init_scale: float = 1.0,
        mask: Tensor | None = None,
        symmetric: bool = False,
    ) -> None:
        check_number("A layer's number of inputs", in_features, 1, whole=True)
        check_number("A layer's number of units", out_features, 1, whole=True)
        check_number("A layer's number of weights", in_features * out_features, 1, MAX_PAIRS)
        check_number("init_scale", init_scale, 0, 1_000_000)
        bound = init_scale * (1 / math.sqrt(in_features))

        def initial(*shape: int) -> Tensor:
            return torch.empty(shape, device=device, dtype=dtype).uniform_(-bound, bound)

        weight = initial(out_features, in_features)
        offset = nn.Parameter(initial(out_features)) if bias else None
        super().__init__(
            Crossbar(
                weight,
                memristor,
                programming,
                reading,
                max_weight=usual_max_weight(in_features) if max_weight is None else max_weight,
                mask=mask,
                symmetric=symmetric,
            )
        )
        self.in_features, self.out_features = in_features, out_features
        self.init_scale, self.headroom = init_scale, HEADROOM if max_weight is None else None
        self.register_parameter("bias", offset)

    def forward(self, input: Tensor) -> Tensor:
        """Like `nn.Linear`, it also takes sparse and nested tensors."""
        unusual = isinstance(input, Tensor) and (input.is_nested or input.layout != torch.strided)
        if not (unusual and (self.crossbar.acts_on_signals or self.crossbar.takes_products)):
            return super().forward(input)
        if input.layout == torch.jagged:
            ragged: Any = input
            rows = super().forward(ragged.values())
            return torch.nested.nested_tensor_from_jagged(rows, ragged.offsets(), ragged.lengths())
        if input.is_nested:
            return torch.nested.as_nested_tensor([*map(super().forward, input.unbind())])
        return super().forward(input.to_dense())

    def product(self, input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        if not self.crossbar.acts_on_signals:
            return nn.functional.linear(input, weight, bias)
        output = input @ self.crossbar.matrix(weight).T
        return output if bias is None else output + bias.to(output.dtype)

    def products(self, gradient: Tensor, input: Tensor) -> Products:
        return of_linear(gradient, input)

    def require_plain(self) -> None:
        """Raises an error if the layer has a bias, a mask or symmetry.

        Some rules program every pair of the crossbar and nothing else, so they need a plain layer.
        """
        if self.bias is not None or self.crossbar.mask is not None or self.crossbar.symmetric:
            raise InputError("This rule needs a layer with bias=False, no mask and no symmetry.")

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, out_features={self.out_features}, "
            f"bias={self.bias is not None}"
        )
