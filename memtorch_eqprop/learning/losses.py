"""Losses, each with a value for every sample."""

from collections.abc import Callable

from torch import Tensor
from torch.nn import functional

Loss = Callable[[Tensor, Tensor], Tensor]


def squared_error(output: Tensor, target: Tensor) -> Tensor:
    """Returns |output - target|^2 / 2 for each sample."""
    return (output - target).square().flatten(1).sum(1) / 2


def cross_entropy(output: Tensor, target: Tensor) -> Tensor:
    """Returns each sample's cross-entropy. A target row has a probability for each class."""
    return functional.cross_entropy(output, target.to(output), reduction="none")


LOSSES: dict[str, Loss] = {"squared-error": squared_error, "cross-entropy": cross_entropy}
