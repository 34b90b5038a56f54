"""What torch's own operations require of an input, for the read paths that go around them."""

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError


class OperandError(InputError, RuntimeError):
    """An input of the wrong shape or dtype. Torch raises a RuntimeError for those."""


def check_vectors(input: Tensor, width: int, weight: Tensor) -> None:
    """Requires vectors of this width along the last axis, in a dtype that suits the weight."""
    if input.dim() == 0 or input.shape[-1] != width:
        raise OperandError(
            f"The input must have {width} features along its last axis, but its shape is "
            f"{tuple(input.shape)}."
        )
    if input.dtype != weight.dtype and not (_is_autocast(input) and _is_autocast(weight)):
        raise OperandError(
            f"The input is {input.dtype}, but the weights are {weight.dtype}. Cast one of them."
        )


def _is_autocast(tensor: Tensor) -> bool:
    eligible = tensor.is_floating_point() and tensor.dtype != torch.float64 and not tensor.is_meta
    return eligible and torch.is_autocast_enabled(tensor.device.type)
