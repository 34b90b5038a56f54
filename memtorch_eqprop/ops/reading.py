"""The parts of a read that torch.compile cannot trace, each as an op of its own."""

import warnings
from collections.abc import Callable
from typing import Any, ParamSpec

import torch
from torch import Tensor

from memtorch_eqprop.ops.random import fork, normal
from memtorch_eqprop.ops.reference.device import DRIFT
from memtorch_eqprop.ops.wires import through_wires

Arguments = ParamSpec("Arguments")
_READS = 1 << 62  # the stream under a crossbar's seed, beyond those of its writes


def _opaque(function: Callable[Arguments, Tensor]) -> Callable[Arguments, Tensor]:
    """For a function whose result is like its first argument. Eager calls skip the dispatcher."""
    op = torch.library.custom_op(f"memtorch_eqprop::{function.__name__}", function, mutates_args=())
    op.register_fake(lambda like, *_: like.new_empty(like.shape))

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Tensor:
        return (op if torch.compiler.is_compiling() else function)(*args, **kwargs)

    return call


@_opaque
def sense(
    g: Tensor,
    seed: Tensor,
    age: float,
    drift: float,
    drift_spread: float,
    tile: int,
    resistance: float,
    g_max: float,
) -> Tensor:
    """What conductances (2, ..., outputs, inputs) seem to be after drift and through wires."""
    exponent: Tensor | float = drift
    if age and drift and drift_spread:
        devices = torch.arange(g.numel(), device=g.device).view(-1, 2).T.reshape(g.shape)
        deviation = 1 + drift_spread * normal(fork(int(seed), 0, DRIFT), devices)
        exponent = drift * deviation.clamp(min=0.1).to(g.dtype)
    g = g * (1 + age) ** -exponent
    return (through_wires(g, tile, resistance, g_max) if resistance else g).contiguous()


@_opaque
def read_noise(like: Tensor, seed: Tensor, read: Tensor, stream: int) -> Tensor:
    """Unit normal numbers. Each process has its own, since it has its own samples."""
    shared = torch.distributed.is_available() and torch.distributed.is_initialized()
    key = fork(int(seed), _READS, int(read), stream, torch.distributed.get_rank() if shared else 0)
    generator = torch.Generator(like.device).manual_seed(key)
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)


def warn_if_unsent(parameter: Tensor, baseline: Tensor) -> None:
    if not torch.equal(parameter, baseline):
        warnings.warn(
            f"The weight of a memristive layer of shape {tuple(parameter.shape)} was changed but "
            "never sent to its memristors, so the layer is not learning. Wrap the optimizer: "
            "in_situ(optimizer, model). To set weights by hand, call layer.set_weight(w).",
            stacklevel=3,
        )


@_opaque
def checked(weight: Tensor, parameter: Tensor, baseline: Tensor) -> Tensor:
    """`warn_if_unsent` for a compiled graph, which keeps only ops whose results it uses."""
    warn_if_unsent(parameter, baseline)
    return weight.clone(memory_format=torch.contiguous_format)


class ReadWeight(torch.autograd.Function):
    """Gives the weight that was read from the devices, and hands its gradient to the parameter."""

    @staticmethod
    def forward(ctx: Any, parameter: Tensor, weight: Tensor) -> Tensor:
        return weight.to(parameter.dtype)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient, None
