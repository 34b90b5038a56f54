"""What `.to()`, `.half()` and `.to_empty()` do to each of a crossbar's buffers."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.ops.precision import float64_home

if TYPE_CHECKING:
    from memtorch_eqprop.crossbar.array import Crossbar


def conductance_dtype(dtype: torch.dtype) -> torch.dtype:
    """Returns the dtype of the conductances for weights of this dtype: float32 or float64."""
    if not dtype.is_floating_point:
        raise InputError(f"Conductances cannot be {dtype}. Use a real floating-point dtype.")
    return dtype if dtype == torch.float64 else torch.float32


def buffer_cast(crossbar: "Crossbar", fn: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Returns torch's cast `fn`, changed so that it loses nothing that the crossbar needs.

    Counters keep their dtype, and conductances keep at least 32 bits. Only `baseline` is cast
    freely, because it must match the layer's parameter.
    """
    home = fn(crossbar.seed).device

    def cast(tensor: Tensor) -> Tensor:
        if tensor is crossbar.mask:  # `to_empty` must not lose the mask's values
            return tensor.to("cpu" if home.type == "meta" else home)
        if tensor is crossbar.read_energy and float64_home(home) != home:
            return torch.zeros_like(tensor, device="cpu") if tensor.is_meta else tensor.cpu()
        # Flattening keeps a cast such as channels_last from changing the layout in memory.
        result = fn(tensor.flatten()).view(tensor.shape)
        if tensor is crossbar.baseline:
            return result
        counts = tensor is crossbar.read_energy or not tensor.is_floating_point()
        dtype = tensor.dtype if counts else conductance_dtype(result.dtype)
        return result if result.dtype == dtype else tensor.to(result.device, dtype)

    return cast
