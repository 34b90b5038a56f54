"""The parts of a read that torch.compile cannot trace, each as an op of its own."""

from collections.abc import Callable
from typing import Any, ParamSpec

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, warn
from memtorch_eqprop.ops import streams
from memtorch_eqprop.ops.random import Draws, fork, normal
from memtorch_eqprop.ops.streams import Trait
from memtorch_eqprop.ops.torch_internals import in_forward_mode, transforming, untransformed
from memtorch_eqprop.ops.transforms import plain
from memtorch_eqprop.ops.waiting import known, postponing
from memtorch_eqprop.ops.wires import through_wires

Arguments = ParamSpec("Arguments")
AVERAGED = (
    "A memristive layer's seed, pulse counts and conductances cannot be averaged. Average a "
    "digital copy of the model instead, and write that to the devices with "
    "model.load_state_dict(digital.state_dict())."
)


def _opaque(function: Callable[Arguments, Tensor]) -> Callable[Arguments, Tensor]:
    """Returns the function wrapped as a custom op, which torch.compile does not trace into.

    Its result must have the shape and dtype of its first argument. Eager calls go straight to the
    function.
    """
    op = torch.library.custom_op(f"memtorch_eqprop::{function.__name__}", function, mutates_args=())
    op.register_fake(lambda like, *_: like.new_empty(like.shape))

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Tensor:
        return (op if torch.compiler.is_compiling() else function)(*args, **kwargs)

    return call


def trait_draws(g: Tensor, seed: Tensor) -> Draws:
    """Returns the random numbers behind each device's traits, for conductances of shape (2,
    ...).
    """
    index = torch.arange(g.numel(), device=g.device).view(-1, 2).T.reshape(g.shape)
    return Draws(fork(int(seed), 0), index)


def drifted(g: Tensor, age: float, drift: float, spread: float, random: Draws) -> Tensor:
    """Returns the conductances `g` after `age` seconds of drift."""
    exponent: Tensor | float = drift
    if age and drift and spread:
        exponent = drift * (1 + spread * random.normal(Trait.DRIFT)).clamp(min=0.1).to(g.dtype)
    return g * (1 + age) ** -exponent


@_opaque
def after_drift(g: Tensor, seed: Tensor, age: float, drift: float, spread: float) -> Tensor:
    """Returns a crossbar's conductances, of shape (2, ...), after `age` seconds."""
    return drifted(g, age, drift, spread, trait_draws(g, seed)).contiguous()


behind_wires = _opaque(through_wires)


def read_key(seed: Tensor, read: Tensor, stream: int) -> int:
    """Returns the random key of one read. It differs between processes, as their samples do."""
    shared = torch.distributed.is_available() and torch.distributed.is_initialized()
    return fork(
        known(seed), streams.READS, int(read), stream, torch.distributed.get_rank() if shared else 0
    )


@_opaque
def read_noise(like: Tensor, seed: Tensor, read: Tensor, stream: int) -> Tensor:
    """Returns normal numbers of mean 0 and deviation 1, in the shape of `like`."""
    index = torch.arange(like.numel(), device=like.device).view(like.shape)
    return normal(read_key(seed, read, stream), index).to(like.dtype)


def refuse_if_averaged(seed: Tensor) -> None:
    """Raises an error if weight averaging has changed the crossbar's seed.

    Averaging rounds the seed to float32. Only one true seed in 10^11 fits that type exactly.
    """
    value = 0 if seed.is_meta else known(seed)
    if value > 1 << 40 and value % (1 << value.bit_length() - 24) == 0:
        raise InputError(AVERAGED)


def check_weight(parameter: Tensor, baseline: Tensor, seed: Tensor) -> None:
    """Reports a change of a layer's weight that has not reached its devices."""
    if parameter.is_meta or postponing(parameter):  # the training loop has just written it
        return
    if transforming():
        with untransformed():
            parameter, baseline = plain(parameter), plain(baseline)
            stacked = parameter.shape != baseline.shape  # vmap over weights, on the same devices
            sent = not stacked and torch.equal(parameter, baseline)
    else:
        refuse_if_averaged(seed)
        sent = torch.equal(parameter, baseline)
    if not sent:
        warn(
            f"The weight of a memristive layer of shape {tuple(baseline.shape)} was changed but "
            "not sent to its memristors, so the layer still computes with the old one. After "
            "editing or averaging it, call layer.set_weight(layer.weight). If an optimizer changed "
            "it, wrap that: in_situ(optimizer, model).",
            stacklevel=3,
        )


@_opaque
def checked(weight: Tensor, parameter: Tensor, baseline: Tensor, seed: Tensor) -> Tensor:
    """Runs `check_weight` and returns a copy of `weight`.

    A compiled graph keeps an op only if its result is used.
    """
    check_weight(parameter, baseline, seed)
    return weight.clone(memory_format=torch.contiguous_format)


def with_gradient_to(parameter: Tensor, weight: Tensor) -> Tensor:
    """Returns the weight that was read from the devices. Its gradient goes to the parameter."""
    if torch.compiler.is_compiling() or not (transforming() or in_forward_mode()):
        return _ReadWeight.apply(parameter, weight)
    # Every transform understands this form, but it takes two more passes over the weights.
    return weight.to(parameter.dtype) + (parameter - parameter.detach())


class _ReadWeight(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, parameter: Tensor, weight: Tensor) -> Tensor:
        ctx.set_materialize_grads(False)  # a rule may hand its products to the loop instead
        return weight.to(parameter.dtype)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient, None
