"""The base class of the rules that make a network's relaxed output differentiable."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop.crossbar.cost import counters
from memtorch_eqprop.networks import Relaxation, Solver
from memtorch_eqprop.networks.base import Network
from memtorch_eqprop.nn.checkpoint_replay import replayable
from memtorch_eqprop.nn.module import MemristiveModule
from memtorch_eqprop.nn.products import concatenated
from memtorch_eqprop.nn.settings import Configured
from memtorch_eqprop.ops.arrays import takes_arrays
from memtorch_eqprop.ops.settings import Products
from memtorch_eqprop.ops.torch_internals import has_gradient_hooks
from memtorch_eqprop.ops.transforms import Opaque

# The largest error of any output in a batch lies within these for an ordinary mean loss.
ORDINARY_ERRORS = (1 / 32, 3.0)

Gradient = Tensor | Products | None
Requests = dict[Tensor, list[Products]]  # the gradients of the weights that pulse trains write


class Lesson(NamedTuple):
    """What a rule knows in the backward pass.

    Attributes:
        input, synapses: As the free phase had them.
        free: Where that phase came to rest.
        gradient: Of the loss with respect to the output.
        notes: For each synapse, a function by which `gradients` records outer products, or None if
            its scheme takes a matrix.
    """

    input: Tensor
    synapses: Sequence[Tensor]
    free: Relaxation
    gradient: Tensor
    notes: Sequence[Callable[[Products], None] | None] = ()


def _loss_scale(gradient: Tensor) -> float:
    """Returns a guess of the factor by which an ordinary mean loss was multiplied.

    It looks for a factor that brings the largest error of any output near 1. It tries the batch
    size (a summed loss), a power of ten (a weighted loss) and a power of two (a loss scaler). A
    wrong guess only makes the nudge somewhat stronger or weaker.
    """
    largest = len(gradient) * float(gradient.abs().max()) if gradient.numel() else 0.0
    if largest == 0:
        return 0.0
    if ORDINARY_ERRORS[0] <= largest <= ORDINARY_ERRORS[1] or not math.isfinite(largest):
        return 1.0
    guesses = len(gradient), 10.0 ** round(math.log10(largest))
    usual = (guess for guess in guesses if 0.65 < largest / guess <= 1.3)
    return next(usual, 2.0 ** math.ceil(math.log2(largest / 1.3)))


class Rule(Configured):
    """Wraps a network, so that `backward()` fills the gradients by a rule of its own.

    A network answers only a moderate nudge linearly: a strong one drives it far away, and a weak
    one is lost below the solver's tolerance. So the gradient of a loss that was summed, weighted or
    scaled is brought to an ordinary size before the rule sees it, and the result is scaled back.

    A subclass defines `estimate`, or else `gradients`.

    Attributes:
        free_phase: The `Relaxation` of the last `forward`.
    """

    _loss_scale: float | None = None
    _requests: Requests | None = None

    @property
    def has_recurrent_kernel(self) -> bool:
        """Whether the kernel for a single recurrent layer knows this rule."""
        return False

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network: Any = network
        self.free_phase: Relaxation | None = None

    @takes_arrays
    def forward(
        self,
        input: Tensor,
        start: Sequence[Tensor] | None = None,
        *,
        loss_scale: float | None = None,
    ) -> Tensor:
        """Returns the relaxed output.

        Args:
            input: Held fixed, with a row for each sample.
            start: The states to begin from, such as those of an earlier relaxation.
            loss_scale: How many times the batch's mean the loss will be, such as the batch size
                for a sum. By default, that is told from the gradient's size.
        """
        if loss_scale is not None:
            check_number("loss_scale", loss_scale, positive=True)
        with replayable(self, input):
            synapses = self.network.read()
            layers = [getattr(synapse, "layer", None) for synapse in synapses]
            call = _Call(
                self, len(synapses), loss_scale or self._loss_scale, layers, self._requests
            )
            return _ThroughEquilibrium.apply(call, input, *synapses, *(start or ()))[0]

    @contextmanager
    def on_a_mean_loss(self) -> Iterator[None]:
        """Sets `loss_scale` to 1 inside the block, even if a subclass's forward cannot take it."""
        self._loss_scale = 1.0
        try:
            yield
        finally:
            del self._loss_scale

    @contextmanager
    def returning(self, requests: Requests | None) -> Iterator[None]:
        """Has the calls inside the block put their outer products into `requests`, in place of any
        gradient that pulse trains would have to take apart again."""
        self._requests = requests
        try:
            yield
        finally:
            del self._requests

    def plan(self, minibatches: int) -> tuple[Tensor, float, Solver]:
        """Returns a kernel's `nudges` and `max_gain` (see `Course`), and its second solver."""
        raise NotImplementedError

    def report(self, residual: Tensor, solver: Solver) -> None:
        """Warns of what a kernel's later phases left unsettled. `residual` is its `Outcome`'s."""
        solver.report(residual[1])

    def learning_wiring(self) -> list[counters.Wiring]:
        """Returns the wiring of the crossbars whose weights are not frozen."""
        layers = (m for m in self.network.modules() if isinstance(m, MemristiveModule))
        learning = {layer.crossbar for layer in layers if layer.weight.requires_grad}
        return [wiring for wiring in self.network.wiring() if wiring.crossbar in learning]

    def count_requests(self, samples: int) -> None:
        """Counts the outer products in the gradients of so many samples: by default, one each."""
        for wiring in self.learning_wiring():
            counters.count_products(wiring.crossbar, samples * wiring.vectors)

    def estimate(self, lesson: Lesson, needed: Sequence[bool]) -> Sequence[Gradient]:
        """Returns the loss's gradient for the input and then for each of the synapses.

        Those that are not `needed` may be None. Pulse trains need a synapse's as `Products`.
        """
        raise InputError(f"{type(self).__name__} gives no gradients. Define its estimate().")

    def gradients(self, lesson: Lesson, needed: Sequence[bool]) -> Sequence[Tensor | None]:
        """Returns the `estimate` as tensors, and notes its products.

        Under pulse trains, an override may return any weighted sum of the noted products.
        """
        found = self.estimate(lesson, needed)
        for note, gradient in zip(lesson.notes, found[1:], strict=False):
            if note and isinstance(gradient, Products):
                note(gradient)
        return [*map(dense, found, (lesson.input, *lesson.synapses))]


def dense(gradient: Any, like: Tensor) -> Any:
    """Returns a gradient with any products added up, in this shape."""
    return gradient.dense().view_as(like) if isinstance(gradient, Products) else gradient


def _estimate(
    rule: Rule, lesson: Lesson, needed: Sequence[bool], layers: Sequence[Any]
) -> Sequence[Gradient]:
    """Returns the rule's estimate, through any `gradients` of its own."""
    noted: list[list[Products]] = [[] for _ in layers]
    notes = [layer and own.append for layer, own in zip(layers, noted, strict=True)]
    if getattr(rule.gradients, "__func__", None) is Rule.gradients:
        return rule.estimate(lesson._replace(notes=notes), needed)
    first, *rest = rule.gradients(lesson._replace(notes=notes), needed)
    return [first, *map(_as_sum, rest, noted)]


def _as_sum(gradient: Tensor | None, parts: Sequence[Products]) -> Gradient:
    """Returns the gradient as a weighted sum of these parts, or as it is if it is none."""
    if gradient is None or not parts:
        return gradient
    columns = torch.stack([part.dense().flatten() for part in parts], 1).cpu().double()
    wanted, precision = gradient.flatten().cpu().double(), torch.finfo(gradient.dtype).eps ** 0.5
    if not (columns.sum() + wanted.sum()).isfinite():
        return gradient
    # Parts that differ only by rounding share their weight, and do not get huge opposite ones.
    weights = torch.linalg.pinv(columns, rtol=precision / 100) @ wanted
    if (columns @ weights - wanted).norm() > precision * wanted.norm():
        return gradient
    return concatenated([*map(Products.times, parts, weights.tolist())])


class _Call(NamedTuple):
    rule: Rule
    synapses: int  # how many of the tensors after the input they are; the rest are the start
    loss_scale: float | None
    layers: Sequence[Any]  # of the synapses whose schemes take products, and None for the others
    requests: Requests | None

    def passed_on(self, gradient: Any, scale: float, like: Tensor, layer: Any) -> Tensor | None:
        """Returns the scaled gradient for autograd, or None if its products have been taken."""
        if not isinstance(gradient, Products):
            return gradient if scale == 1 else scale * gradient
        gradient = gradient if scale == 1 else gradient.times(scale)
        if layer and self.requests is not None and not has_gradient_hooks(layer.weight):
            self.requests.setdefault(layer.weight, []).append(gradient)
            return None
        if layer:
            layer.crossbar.ledger.note(gradient, layer.weight)
        return dense(gradient, like)


class _ThroughEquilibrium(Opaque):
    """Its outputs are the network's, followed by the fields of the free phase."""

    @staticmethod
    def forward(call: _Call, input: Tensor, *rest: Tensor) -> Any:  # type: ignore[override]
        network, synapses, start = call.rule.network, rest[: call.synapses], rest[call.synapses :]
        with torch.autocast(input.device.type, enabled=False):
            free = network.settle(input, synapses, network.solver, start or None)
        call.rule.free_phase = free
        network.count(free.steps, learning=False)
        return free.output.clone(), *free.states, free.steps, free.residual, free.settled

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.call = inputs[0]
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[1 : 2 + ctx.call.synapses], *output[1:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None, *_: Any) -> Any:  # type: ignore[override]
        call, results = ctx.call, [None] * len(ctx.needs_input_grad)
        needed = ctx.needs_input_grad[1 : 2 + call.synapses]

        def differentiate(gradient: Tensor, input: Tensor, *rest: Tensor) -> tuple[Any, ...]:
            *states, steps, residual, settled = rest[call.synapses :]
            free = Relaxation(tuple(states), steps, residual, settled)
            scale = call.loss_scale or _loss_scale(gradient)
            lesson = Lesson(input, rest[: call.synapses], free, gradient / (scale or 1))
            call.rule.network.count(steps, learning=True)
            found = _estimate(call.rule, lesson, needed, call.layers)
            call.rule.count_requests(len(input))
            each = zip(needed, found, (input, *rest), (None, *call.layers), strict=False)
            return tuple(call.passed_on(own, scale, *to) for wanted, own, *to in each if wanted)

        if gradient is not None and any(needed):
            found = iter(Opaque.apply(differentiate, gradient, *ctx.saved_tensors))
            results[1 : 1 + len(needed)] = [next(found) if wanted else None for wanted in needed]
        return tuple(results)
