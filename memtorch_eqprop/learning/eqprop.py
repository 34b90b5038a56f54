"""Equilibrium propagation (Scellier and Bengio 2017; Zoppo et al. 2020, eqs. 15-19)."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop._settings import number, optional
from memtorch_eqprop.crossbar.cost import counters
from memtorch_eqprop.learning.contrasts import rises
from memtorch_eqprop.learning.estimators import Estimator, EstimatorName, as_estimator, differences
from memtorch_eqprop.learning.rule import Gradient, Lesson, Rule, dense
from memtorch_eqprop.learning.training import train
from memtorch_eqprop.networks import ResistiveNetwork, Solver
from memtorch_eqprop.networks.base import EnergyNetwork, per_layer
from memtorch_eqprop.networks.solver import MAX_STEPS
from memtorch_eqprop.nn.module import MemristiveModule
from memtorch_eqprop.nn.products import concatenated
from memtorch_eqprop.ops.arrays import takes_arrays
from memtorch_eqprop.ops.kernels import has_kernel
from memtorch_eqprop.ops.random import new_seed, uniform
from memtorch_eqprop.ops.settings import Products
from memtorch_eqprop.ops.waiting import advance, known


@has_kernel
class EqProp(Rule):
    """Makes a network's relaxed output differentiable by nudging, not by backpropagation.

    `backward` pulls the output against the loss's gradient with strength `nudge`, lets the network
    settle again, and compares dE/dw at the two rests. For a loss that is the batch's mean of
    |output - target|^2 / 2, this is exactly the papers' weak clamp. A loss that is much larger or
    smaller is scaled to that size for the nudge, and the gradient is scaled back.

    >>> from memtorch_eqprop import HopfieldNetwork
    >>> model = EqProp(HopfieldNetwork([4, 16, 2]))
    >>> model(torch.rand(8, 4)).square().mean().backward()
    >>> model.network.layers[0].weight.grad.shape
    torch.Size([16, 4])

    Args:
        network: What to train.
        estimator: one-sided compares the nudged rest with the free one; random-sign does so with
            a random sign of the nudge in each batch; centred compares +nudge with -nudge. An
            `Estimator` gives nudges of your own.
        nudge: The strength of the pull, which the papers call beta.
        nudged_steps: The steps of a nudged phase, if not as many as the network's solver takes.

    Attributes:
        free_phase: The `Relaxation` of the last `forward`.
    """

    adjustable: ClassVar[dict[str, Any]] = {
        "estimator": lambda _, value: as_estimator(value),
        "nudge": number(positive=True),
        "nudged_steps": optional(number(1, MAX_STEPS, whole=True)),
    }
    seed: Tensor
    batches: Tensor

    def __init__(
        self,
        network: EnergyNetwork,
        *,
        estimator: EstimatorName | Estimator | Mapping[str, Any] = "centred",
        nudge: float = 0.2,
        nudged_steps: int | None = None,
    ) -> None:
        if not isinstance(network, EnergyNetwork):
            raise InputError(f"A {type(network).__name__} has no energy. See its class for a rule.")
        super().__init__(network)
        self.estimator, self.nudge, self.nudged_steps = estimator, nudge, nudged_steps
        self._nudged_solver()
        device = next(network.parameters()).device
        self.register_buffer("seed", new_seed().to(device))
        self.register_buffer("batches", torch.tensor(0, device=device))

    def reset_parameters(self) -> None:
        """Starts a new sequence of random signs. The network's layers reset themselves."""
        self.seed.copy_(new_seed())
        self.batches.zero_()

    @torch.no_grad()
    def estimate(self, lesson: Lesson, needed: Sequence[bool]) -> Sequence[Gradient]:
        """Returns the loss's gradient for the input and for each synapse, found by nudging."""
        network, solver, free = self.network, self._nudged_solver(), lesson.free.states
        input, synapses = lesson.input, lesson.synapses
        estimator, nudge = as_estimator(self.estimator), float(self._nudges(1))
        # The target whose squared error has this gradient, if the loss is a mean over the batch.
        target = free[-1] - len(input) * lesson.gradient

        def rest(nudge: float) -> Sequence[Tensor]:
            found = network.settle(input, synapses, solver, free, target, nudge)
            network.count(found.steps, learning=True)
            return found.states

        rests = {n: rest(n * nudge) if n else free for n in estimator.nudges}
        scale = 1 / (len(input) * nudge * network.energy_unit)
        parts = [
            rises(network, lesson, needed, rests[a], rests[b], weight * scale)
            for a, b, weight in differences(estimator)
        ]
        return [*map(_added, zip(*parts, strict=True), (input, *synapses))]

    @torch.no_grad()
    @takes_arrays
    def train_sgd(
        self, input: Tensor, target: Tensor, *, batch_size: int, rate: float | Sequence[float]
    ) -> tuple[Tensor, Tensor]:
        """Trains on many minibatches, in this process alone.

        The result is that of a loop over the minibatches with `in_situ` SGD on the mean of
        |output - target|^2 / 2. For a `HopfieldNetwork` or a `ResistiveNetwork`, that is usually
        one native call. A layer whose weight is frozen does not learn.

        Args:
            input: Of shape (samples, inputs), taken in this order.
            target: Of shape (samples, outputs).
            batch_size: Samples per write.
            rate: The learning rate, for all layers or for each.

        Returns:
            Each sample's free output and residual, from before its own update.
        """
        layers = [m for m in self.network.modules() if isinstance(m, MemristiveModule)]
        each = per_layer("The learning rate", rate, len(layers) or 1)
        for value in each:
            check_number("The learning rate", value, 0)
        rates = dict.fromkeys(self.parameters(), each[-1])
        for layer, value in zip(layers, each, strict=False):
            rates |= dict.fromkeys(layer.parameters(), value * layer.weight.requires_grad)
        if len(target) != len(input):
            raise InputError(f"The target has {len(target)} rows, and the input {len(input)}.")
        done = train(self, input, target, batch_size=batch_size, optimizer=rates)
        return done.output, done.residual

    def count_requests(self, samples: int) -> None:
        terms = samples * len(differences(as_estimator(self.estimator)))
        for wiring in self.learning_wiring():
            counters.count_contrasts(wiring, terms)

    def features(self) -> set[str]:
        """Returns what a kernel must support, beyond a one-sided nudge."""
        estimator = as_estimator(self.estimator)
        used = {
            "rule.estimator": estimator.random_sign or 0 not in estimator.nudges,
            "rule.nudged_steps": self.nudged_steps,
            "estimators of more than two nudges": len(estimator.nudges) > 2,
        }
        return {name for name, applies in used.items() if applies}

    @property
    def has_recurrent_kernel(self) -> bool:
        return not self.features()

    def plan(self, minibatches: int) -> tuple[Tensor, float, Solver]:
        nudges = self._nudges(minibatches)
        pair = sorted(as_estimator(self.estimator).nudges, key=lambda nudge: nudge == 0)
        return nudges.outer(nudges.new_tensor(pair)), 0, self._nudged_solver()

    def _nudges(self, count: int) -> Tensor:
        """Returns the signed nudges of the next `count` batches, and counts those batches."""
        batches = torch.arange(count, device="cpu") + known(self.batches)
        advance(self.batches, count)
        nudges = torch.full((count,), self.nudge, dtype=torch.float64, device="cpu")
        if as_estimator(self.estimator).random_sign:
            nudges[uniform(known(self.seed), batches) < 0.5] *= -1
        return nudges

    def _nudged_solver(self) -> Solver:
        solver, estimator = self.network.solver, as_estimator(self.estimator)
        push = self.nudge * max(abs(n) if estimator.random_sign else -n for n in estimator.nudges)
        if (
            push >= 1
            and solver.method == "sweep"
            and not isinstance(self.network, ResistiveNetwork)
        ):
            raise InputError(
                f"With a nudge of -{push:g} a sweep finds no minimum. "
                f"Use a nudge below {self.nudge / push:g}, the one-sided estimator or Euler steps."
            )
        return dataclasses.replace(solver, steps=self.nudged_steps or solver.steps)


def _added(parts: Sequence[Any], like: Tensor) -> Gradient:
    if len(parts) == 1 or parts[0] is None:
        return parts[0]
    if all(isinstance(part, Products) for part in parts):
        return concatenated(parts)
    return torch.stack([dense(part, like) for part in parts]).sum(0)
