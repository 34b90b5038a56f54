"""The base class of the rules that make a network's relaxed output differentiable."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from memtorch_eqprop._errors import check_number
from memtorch_eqprop.crossbar.cost import counters
from memtorch_eqprop.networks import Relaxation
from memtorch_eqprop.networks.base import Network
from memtorch_eqprop.nn.checkpoint_replay import replayable
from memtorch_eqprop.nn.module import MemristiveModule
from memtorch_eqprop.nn.settings import Configured
from memtorch_eqprop.ops.arrays import takes_arrays
from memtorch_eqprop.ops.settings import Products
from memtorch_eqprop.ops.transforms import Opaque

# The largest error of any output in a batch lies within these for an ordinary mean loss.
ORDINARY_ERRORS = (1 / 32, 3.0)


class Lesson(NamedTuple):
    """What a rule knows in the backward pass.

    Attributes:
        input, synapses: As the free phase had them.
        free: Where that phase came to rest.
        gradient: Of the loss with respect to the output.
        notes: For each synapse, a function that records its outer products, or None if its scheme
            takes a matrix.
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


class Rule(Configured, ABC):
    """Wraps a network, so that `backward()` fills the gradients by a rule of its own.

    A network answers only a moderate nudge linearly: a strong one drives it far away, and a weak
    one is lost below the solver's tolerance. So the gradient of a loss that was summed, weighted or
    scaled is brought to an ordinary size before the rule sees it, and the result is scaled back.

    Attributes:
        free_phase: The `Relaxation` of the last `forward`.
    """

    _loss_scale: float | None = None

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
            call = _Call(self, len(synapses), loss_scale or self._loss_scale, layers)
            return _ThroughEquilibrium.apply(call, input, *synapses, *(start or ()))[0]

    @contextmanager
    def on_a_mean_loss(self) -> Iterator[None]:
        """Sets `loss_scale` to 1 inside the block, even if a subclass's forward lacks that
        argument.
        """
        self._loss_scale = 1.0
        try:
            yield
        finally:
            del self._loss_scale

    def learning_wiring(self) -> list[counters.Wiring]:
        """Returns the wiring of the crossbars whose weights are not frozen."""
        layers = (m for m in self.network.modules() if isinstance(m, MemristiveModule))
        learning = {layer.crossbar for layer in layers if layer.weight.requires_grad}
        return [wiring for wiring in self.network.wiring() if wiring.crossbar in learning]

    def count_requests(self, samples: int) -> None:
        """Counts the outer products in the gradients of so many samples: by default, one each."""
        for wiring in self.learning_wiring():
            counters.count_products(wiring.crossbar, samples * wiring.vectors)

    @abstractmethod
    def gradients(self, lesson: Lesson, needed: Sequence[bool]) -> Sequence[Tensor | None]:
        """Returns the loss's gradient for the input and then for each of the synapses. Those that
        are not `needed` may be None."""


class _Call(NamedTuple):
    rule: Rule
    synapses: int  # how many of the tensors after the input they are; the rest are the start
    loss_scale: float | None
    layers: Sequence[Any]  # of the synapses whose schemes take products, and None for the others


def _note(layer: Any, scale: float, products: Products) -> None:
    layer.crossbar.ledger.note(products.times(scale), layer.weight)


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

        def differentiate(gradient: Tensor, input: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
            *states, steps, residual, settled = rest[call.synapses :]
            free = Relaxation(tuple(states), steps, residual, settled)
            scale = call.loss_scale or _loss_scale(gradient)
            notes = [layer and partial(_note, layer, scale) for layer in call.layers]
            lesson = Lesson(input, rest[: call.synapses], free, gradient / (scale or 1), notes)
            call.rule.network.count(steps, learning=True)
            found = itertools.compress(call.rule.gradients(lesson, needed), needed)
            call.rule.count_requests(len(input))
            return tuple(each if scale == 1 else scale * each for each in found)

        if gradient is not None and any(needed):
            found = iter(Opaque.apply(differentiate, gradient, *ctx.saved_tensors))
            results[1 : 1 + len(needed)] = [next(found) if wanted else None for wanted in needed]
        return tuple(results)
