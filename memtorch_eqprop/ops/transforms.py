"""Helpers that let counters, checks and native kernels run under torch.func's transforms."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor


def transforming() -> bool:
    """Whether the caller runs under grad, vmap, jvp or another transform of torch.func."""
    return torch._C._are_functorch_transforms_active()


@contextlib.contextmanager
def untransformed() -> Iterator[None]:
    """Suspends the transforms, which would refuse a change to a counter that they were not
    given.
    """
    with torch._C._DisableFuncTorch():
        yield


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
