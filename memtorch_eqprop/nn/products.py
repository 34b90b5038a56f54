"""The outer products that make up the gradient of a linear layer or a convolution."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.ops.settings import Products
from memtorch_eqprop.ops.torch_internals import will_run


def patches_of(
    input: Tensor, kernel: Sequence[int], stride: Sequence[int], dilation: Sequence[int]
) -> Tensor:
    """Returns a view (..., *places, channels, *kernel) of an input that is already padded."""
    axes = len(kernel)
    for size, step, gap in zip(kernel, stride, dilation, strict=True):
        input = input.unfold(-axes, (size - 1) * gap + 1, step)[..., ::gap]
    return input.movedim(-2 * axes - 1, -axes - 1)


def margins_of(
    kernel: Sequence[int], padding: Sequence[int] | str, dilation: Sequence[int]
) -> list[int]:
    """Returns the padding before and after each axis, from the last axis to the first."""
    if isinstance(padding, str):
        spans = zip(kernel, dilation, strict=True)
        totals = [(size - 1) * gap * (padding == "same") for size, gap in spans]
    else:
        totals = [2 * side for side in padding]
    return [part for total in reversed(totals) for part in (total // 2, total - total // 2)]


def of_linear(gradient: Tensor, input: Tensor, centre: bool = True) -> Products:
    """Returns a linear layer's weight gradient as one outer product for each row of the input.

    With `centre`, they are `centred` where that helps.
    """
    terms = Products(gradient.reshape(-1, gradient.shape[-1]), input.reshape(-1, input.shape[-1]))
    return centred(terms, len(input) if input.dim() > 2 else 1) if centre else terms


def of_convolution(
    gradient: Tensor, patches: Tensor, weight: Tensor, groups: int, centre: bool = True
) -> Products:
    """Returns a convolution's weight gradient as one outer product per output position and
    group. With `centre`, they are `centred` where that helps.
    """
    left = gradient.movedim(1 - weight.dim(), -1).reshape(-1, len(weight) // groups)
    terms = Products(left, patches.reshape(-1, weight[0].numel()), groups)
    samples = len(gradient) if gradient.dim() == weight.dim() else 1
    return centred(terms, samples) if centre else terms


def concatenated(parts: Sequence[Products]) -> Products:
    """Returns the sum of several requests, with their terms in this order."""
    lefts, rights, groups = zip(*parts, strict=True)
    return Products(torch.cat(lefts), torch.cat(rights), groups[0]) if parts[1:] else parts[0]


def centred(terms: Products, samples: int) -> Products:
    """Returns the same sum in smaller terms, if the errors cancel and the inputs share an offset.

    Before a batch or instance norm, the errors l of a batch or of a sample add up to zero. The mean
    m of its inputs r then adds nothing to the gradient, but its pulses would drown the rest. With
    (x) for the outer product, the sum of l (x) r is that of l (x) (r - m), plus (sum of l) (x) m.
    """
    rounding = torch.finfo(terms.left.dtype).eps
    for parts in sorted({samples, 1}, reverse=True):
        left, right = (side.unflatten(0, (parts, -1, terms.groups)) for side in terms[:2])
        total = left.sum(1, keepdim=True)
        # Errors that are unrelated add up to about their own norm.
        if _norm(total) >= 0.1 * _norm(left) + rounding * _norm(left.abs().sum(1)):
            continue
        mean = right.mean(1, keepdim=True)
        if _norm(rest := right - mean) < _norm(right) / 1.5:
            sides = torch.cat([left, total], 1), torch.cat([rest, mean], 1)
            return Products(sides[0].flatten(0, 2), sides[1].flatten(0, 2), terms.groups)
    return terms


def _norm(values: Tensor) -> float:
    return float(values.float().norm())


class Noted(torch.autograd.Function):
    """Passes a layer's output on unchanged, and records outer products in the backward pass.

    `note` finds them from the output's gradient and the input. They are what a chip's pulse trains
    would carry, and their sum is the weight's gradient.
    """

    @staticmethod
    def forward(
        ctx: Any, output: Tensor, weight: Tensor, input: Tensor, note: Callable[..., Products]
    ) -> Tensor:
        ctx.save_for_backward(input)
        ctx.note, ctx.shape = note, weight.shape
        return output.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise InputError(
                "Pulse trains cannot carry a gradient of a gradient, as create_graph=True asks. "
                "Use the accumulate or the stochastic policy."
            )
        if not will_run(ctx.next_functions[1][0]):  # autograd may want only the input's gradient
            return gradient, None, None, None
        with torch.autocast(gradient.device.type, enabled=False):  # as the ledger adds them up
            products = ctx.note(gradient, ctx.saved_tensors[0].to(gradient.dtype))
            return gradient, products.dense().view(ctx.shape), None, None
