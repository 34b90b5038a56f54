"""Rules that differentiate through the equilibrium of a single recurrent layer.

Each finds, in its own way, the loss's gradient with respect to the current into each unit: the
Lagrange multiplier. A weight's gradient is that times the signal which the weight carries.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, check_number, warn
from memtorch_eqprop._settings import number
from memtorch_eqprop.learning.rule import Gradient, Lesson, Rule
from memtorch_eqprop.networks import PiecewiseNetwork, RateNetwork, Relaxation
from memtorch_eqprop.networks.recurrent import RecurrentNetwork
from memtorch_eqprop.networks.solver import Solver, UnsettledWarning
from memtorch_eqprop.ops.kernels import has_kernel
from memtorch_eqprop.ops.recurrent import relax_recurrent
from memtorch_eqprop.ops.settings import Form, Products
from memtorch_eqprop.ops.waiting import if_true


class MultiplierRule(Rule, ABC):
    """Makes a network's relaxed output differentiable. A sample whose phases do not settle gives a
    warning and no gradient."""

    trains: ClassVar[type[RecurrentNetwork]]

    def __init__(self, network: RecurrentNetwork) -> None:
        if not isinstance(network, self.trains):
            wanted, given = self.trains.__name__, type(network).__name__
            raise InputError(f"{type(self).__name__} trains a {wanted}, not a {given}.")
        super().__init__(network)

    def estimate(self, lesson: Lesson, needed: Sequence[bool]) -> Sequence[Gradient]:
        multiplier, sound = self.multiplier(*lesson[:4])
        signal = lesson.free.states[0].clamp(-1, 1)  # a rate network's state is within that anyway
        sound = (sound & lesson.free.settled)[:, None]
        # A loss scaler looks for its overflow in the gradients, so that must get through.
        kept = sound | ~(lesson.gradient.isfinite() | ~lesson.free.settled[:, None]).all()
        if_true(~kept.all(), self.report_left_out)
        multiplier, signal = multiplier.where(kept, 0), signal.where(kept, 0)
        return (multiplier, Products(multiplier, signal), multiplier.sum(0))[: len(needed)]

    @property
    def has_recurrent_kernel(self) -> bool:
        return type(self).plan is not Rule.plan

    def report(self, residual: Tensor, solver: Solver) -> None:
        if not solver.settled(residual).all():
            self.report_left_out()

    def report_left_out(self) -> None:
        """Warns that some samples gave no gradient because they did not settle."""
        message = (
            f"{type(self).__name__} left out samples whose free or second phase diverged or did "
            "not settle. If they are many, allow more steps or lower step_size."
        )
        warn(UnsettledWarning(message))

    @abstractmethod
    def multiplier(
        self, input: Tensor, synapses: Sequence[Tensor], free: Relaxation, gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Returns the multipliers, of shape (batch, units), and whether each sample's are valid."""


@has_kernel
class RecurrentBackprop(MultiplierRule):
    """Lets a side network settle on the exact gradient (Zoppo et al. 2020, eqs. 9-11).

    >>> model = RecurrentBackprop(RateNetwork(8))
    >>> model(torch.randn(4, 8)).square().mean().backward()
    >>> model.network.layer.weight.grad.shape
    torch.Size([8, 8])

    Args:
        network: What to train.
        max_gain: The most that the side network may amplify a sample's error. Near a bifurcation
            the exact gradient is huge, and one such sample can wreck the weights.
    """

    trains = RateNetwork
    adjustable: ClassVar = {
        "max_gain": lambda name, gain: check_number(
            name, 1 if gain == math.inf else gain, positive=True
        )
    }

    def __init__(self, network: RecurrentNetwork, *, max_gain: float | None = None) -> None:
        super().__init__(network)
        self.max_gain = math.inf if max_gain is None else max_gain

    def plan(self, minibatches: int) -> tuple[Tensor, float, Solver]:
        return torch.zeros(minibatches, 2, device="cpu"), self.max_gain, self.network.solver

    def multiplier(
        self, input: Tensor, synapses: Sequence[Tensor], free: Relaxation, gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        network, slope = self.network, 1 - free.output**2
        solver, matrix = (
            network.coarsened(network.solver),
            network.layer.crossbar.matrix(synapses[0]),
        )
        # The side network is linear. At unit size, the tolerance means the same for any loss.
        size = gradient.abs().amax(1, True).clamp(min=torch.finfo(gradient.dtype).tiny)
        error, y = gradient / size * free.settled[:, None], torch.zeros_like(slope)
        steps, residual = relax_recurrent(
            Form.SIDE, matrix.T, error, slope, y, 0.0, solver.settling
        )
        network.count(steps, learning=True)
        size = size / (y.abs().amax(1, True) / self.max_gain).clamp(min=1)
        # Without a tolerance to miss, divergence shows as motion faster than at the start.
        return y * size, solver.settled(residual) & (residual <= 1)


class Lagrangian(MultiplierRule):
    """Solves for the exact multipliers with the Jacobian (Zoppo et al. 2024, eqs. 7-8)."""

    trains = PiecewiseNetwork

    def multiplier(
        self, input: Tensor, synapses: Sequence[Tensor], free: Relaxation, gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        (x, h), weight = free.states, synapses[0]
        jacobian = weight * (x.abs() < 1)[:, None] - torch.eye(len(weight)).to(weight)
        multiplier, singular = torch.linalg.solve_ex(jacobian.mT, (h**2 - 1) * gradient)
        return multiplier, singular == 0


@has_kernel
class ModifiedEqProp(MultiplierRule):
    """Takes the output's answer to a nudge for the multiplier (Zoppo et al. 2024, eq. 17).

    It needs neither an energy nor symmetric weights, and only approximates the gradient.

    Args:
        network: What to train.
        nudge: The paper's beta, for a loss that is the batch's mean of |output - target|^2 / 2.
    """

    trains = PiecewiseNetwork
    adjustable: ClassVar = {"nudge": number(positive=True)}

    def __init__(self, network: RecurrentNetwork, *, nudge: float = 0.2) -> None:
        super().__init__(network)
        self.nudge = nudge

    def plan(self, minibatches: int) -> tuple[Tensor, float, Solver]:
        return torch.tensor([[self.nudge, 0]] * minibatches, device="cpu"), 0, self.network.solver

    def multiplier(
        self, input: Tensor, synapses: Sequence[Tensor], free: Relaxation, gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        network, target = self.network, free.output - len(input) * gradient
        nudged = network.settle(input, synapses, network.solver, free.states, target, self.nudge)
        network.count(nudged.steps, learning=True)
        return (free.output - nudged.output) / (self.nudge * len(input)), nudged.settled
