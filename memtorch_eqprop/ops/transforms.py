"""Helpers that let counters, checks and native kernels run under torch.func's transforms."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop.ops.torch_internals import transforming, untransformed


def plain(tensor: Tensor) -> Tensor:
    """Returns the values below a transform's wrappers, with any batch dimensions that vmap hid."""
    return torch.func.debug_unwrap(tensor)


def add_to(counter: Tensor, amount: Tensor | int) -> None:
    """Adds to a counter in place, also under a transform."""
    if torch.compiler.is_compiling() or not transforming():
        counter.add_(amount)
        return
    with untransformed():
        plain(counter).add_(plain(amount).sum() if isinstance(amount, Tensor) else amount)


class Opaque(torch.autograd.Function):
    """`Opaque.apply(function, *tensors)` calls the function on plain tensors, whatever transform
    is active. The function returns a tuple of tensors. Under vmap it is called once per entry."""

    @staticmethod
    def forward(function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> Any:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is kept, since there is no backward."""

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise NotImplementedError("A learning rule gives first derivatives only.")

    @classmethod
    def vmap(cls, info: Any, dims: Any, *inputs: Any) -> Any:
        def entry(number: int) -> list[Any]:
            return [
                value.select(dim, number) if isinstance(dim, int) else value
                for value, dim in zip(inputs, dims, strict=True)
            ]

        results = [cls.apply(*entry(number)) for number in range(info.batch_size)]
        return tuple(map(torch.stack, zip(*results, strict=True))), 0
