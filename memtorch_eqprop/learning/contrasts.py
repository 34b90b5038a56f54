"""EqProp's gradient: the difference of dE/dw between two equilibria of the network.

Pulse trains need it as outer products. Those are found by watching how an energy uses its weights.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from memtorch_eqprop._errors import warn
from memtorch_eqprop.learning.rule import Gradient, Lesson
from memtorch_eqprop.networks.base import EnergyNetwork
from memtorch_eqprop.nn.products import (
    concatenated,
    margins_of,
    of_convolution,
    of_linear,
    patches_of,
)
from memtorch_eqprop.ops.precision import widest_float
from memtorch_eqprop.ops.settings import Products

_MULTIPLY = (torch.matmul, torch.mm, Tensor.matmul, Tensor.mm, Tensor.__matmul__)
_TURNS = ("TBackward0", "PermuteBackward0", "TransposeBackward0")
_COPIES = ("ToCopyBackward0", "CloneBackward0")


def rises(
    network: EnergyNetwork,
    lesson: Lesson,
    needed: Sequence[bool],
    pulled: Sequence[Tensor],
    base: Sequence[Tensor],
    scale: float,
) -> list[Gradient]:
    """Returns the gradients of scale * (E(pulled) - E(base)), summed over the samples, for the
    input and then for each synapse. Those that are not `needed` may be None."""
    own = network.contrasts(lesson.input, pulled, base)
    if own is None or len(own) != len(lesson.synapses):
        return _by_autograd(network, lesson, needed, pulled, base, scale)
    found: list[Gradient] = [None, *(products.times(scale) for products in own)]
    if needed[0]:
        only_input = [True, *[False] * len(own)]
        found[0] = _by_autograd(network, lesson, only_input, pulled, base, scale)[0]
    return found


def _by_autograd(
    network: EnergyNetwork,
    lesson: Lesson,
    needed: Sequence[bool],
    pulled: Sequence[Tensor],
    base: Sequence[Tensor],
    scale: float,
) -> list[Gradient]:
    given = [lesson.input, *lesson.synapses]
    if network.state_unit != 1:  # the inputs' energy is then so large that its rise would be lost
        wide = widest_float(lesson.input.device)
        given, pulled, base = ([t.to(wide) for t in each] for each in (given, pulled, base))
    leaves = [t.detach().requires_grad_(n) for t, n in zip(given, needed, strict=True)]
    input, *synapses = leaves
    watched = [w for w, note in zip(synapses, lesson.notes, strict=False) if note]
    with torch.enable_grad(), Watcher(watched) if watched else nullcontext() as watcher:
        rise = network.energy(input, synapses, pulled) - network.energy(input, synapses, base)
        slope = rise.sum() * scale
    uses = [use for use in (watcher.uses if watcher else ()) if use.weight.requires_grad]
    wanted = [*(leaf for leaf in leaves if leaf.requires_grad), *(use.output for use in uses)]
    found = dict(zip(wanted, torch.autograd.grad(slope, wanted, allow_unused=True), strict=True))
    for number, synapse in enumerate(synapses):
        if synapse.requires_grad and found[synapse] is None:
            warn(
                f"{type(network).__name__}.energy does not use synapses[{number}], which "
                "therefore cannot learn. Compute with the synapses, and not with the layers."
            )
    gradients: list[Gradient] = []
    for leaf, like in zip(leaves, (lesson.input, *lesson.synapses), strict=True):
        dense = torch.zeros_like(like) if found.get(leaf) is None else found[leaf]
        own = [use for use in uses if use.weight is leaf and found[use.output] is not None]
        terms = [use.terms(found[use.output]) for use in own]
        gradients.append(_in_small_terms(terms, dense) or dense.to(like))
    return gradients


class Use(NamedTuple):
    """One product with a weight. `terms` turns the output's gradient into the weight's."""

    weight: Tensor
    output: Tensor
    terms: Callable[[Tensor], Products]


class Watcher(TorchFunctionMode):
    """Notes each linear map, matrix product or two-dimensional convolution by these weights."""

    def __init__(self, weights: Sequence[Tensor]) -> None:
        super().__init__()
        self.weights = set(weights)
        self.uses: list[Use] = []

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        output = func(*args, **(kwargs or {}))
        if len(args) < 2 or func not in (*_MULTIPLY, functional.linear, functional.conv2d):
            return output
        input, (weight, turned) = args[0].detach(), _origin(args[1])
        if weight not in self.weights:
            return output
        if func is functional.conv2d:
            options = dict(
                zip(("bias", "stride", "padding", "dilation", "groups"), args[2:], strict=False)
            )
            terms = _convolved(input, weight, **options, **(kwargs or {}))
        elif turned == (func in _MULTIPLY):
            terms = lambda gradient: of_linear(gradient, input, centre=False)  # noqa: E731
        else:
            terms = lambda gradient: of_linear(input, gradient, centre=False)  # noqa: E731
        self.uses.append(Use(weight, output, terms))
        return output


def _origin(tensor: Tensor) -> tuple[Tensor, bool]:
    """Returns the leaf that a tensor is a copy or transpose of, and whether it is the latter."""
    node: Any = tensor.grad_fn
    turned = False
    while node is not None and node.name() in (*_TURNS, *_COPIES):
        turned ^= node.name() in _TURNS
        node = node.next_functions[0][0]
    return getattr(node, "variable", tensor), turned


def _convolved(
    input: Tensor,
    weight: Tensor,
    bias: Any = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Callable[[Tensor], Products]:
    def both(value: Any) -> tuple[int, ...]:
        return (value, value) if isinstance(value, int) else tuple(value)

    kernel, gaps = weight.shape[2:], both(dilation)
    margins = margins_of(kernel, padding if isinstance(padding, str) else both(padding), gaps)
    patches = patches_of(functional.pad(input, margins), kernel, both(stride), gaps)
    return lambda gradient: of_convolution(gradient, patches, weight, groups, centre=False)


def contrasted(pulled: Products, base: Products) -> list[Products]:
    """Returns the sum of two phases' products, rewritten in small terms.

    The products of each phase are large and nearly cancel. With (x) for the outer product:

    a (x) b - c (x) d = (a - c) (x) (b + d) / 2 + (a + c) / 2 (x) (b - d), where `base` holds -c.
    """
    (a, b, groups), (minus_c, d, _) = pulled, base
    first = Products(a + minus_c, (b + d) / 2, groups)
    return [first] if b.equal(d) else [first, Products((a - minus_c) / 2, b - d, groups)]


def _in_small_terms(terms: Sequence[Products], gradient: Tensor) -> Products | None:
    """Returns the gradient as the differences between a weight's products in the two phases.

    `terms` lists the products of one phase, and then those of the other. The result is None if the
    energy also uses the weight in some other way.
    """
    if not (half := len(terms) // 2):
        return None
    twins = zip(terms[:half], terms[half:], strict=False)
    small = concatenated([products for pair in twins for products in contrasted(*pair)])
    size = sum(float(term.left.norm() * term.right.norm()) for term in terms)
    rounding = 100 * torch.finfo(terms[0].left.dtype).eps * size
    return small if (small.dense().view_as(gradient) - gradient).norm() <= rounding else None
