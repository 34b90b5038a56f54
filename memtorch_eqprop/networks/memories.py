"""Continuous-time associative memories, which take a cue as a constant input current I.

The recalled pattern is the sign of the output. `RecurrentNetwork` describes the arguments.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.networks.base import EnergyNetwork
from memtorch_eqprop.networks.census import Equilibria, find_equilibria
from memtorch_eqprop.networks.recurrent import RecurrentNetwork
from memtorch_eqprop.ops.kernels import has_kernel
from memtorch_eqprop.ops.settings import Form


@has_kernel
class RateNetwork(RecurrentNetwork):
    """dv/dt = -v + tanh(W v + I) (Zoppo et al. 2020, eq. 3). `RecurrentBackprop` trains it."""

    form = Form.RATE

    def constants(
        self, input: Tensor, synapses: Sequence[Tensor], target: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if target is not None:
            raise InputError("A RateNetwork cannot be nudged. Use a GradientNetwork.")
        return input, input


@has_kernel
class GradientNetwork(RecurrentNetwork, EnergyNetwork):
    """dv/dt = -v + g'(v) (W g(v) + I), with g = tanh (Zoppo et al. 2020, eq. 13).

    With symmetric weights it descends an energy, so `EqProp` trains it.

    >>> GradientNetwork(64)(0.3 * torch.randn(5, 64).sign()).shape
    torch.Size([5, 64])
    """

    form = Form.GRADIENT

    def energy(self, input: Tensor, synapses: Sequence[Tensor], states: Sequence[Tensor]) -> Tensor:
        """Returns each sample's energy, of shape (batch,)."""
        v, g = states[0], torch.tanh(states[0])
        return (v**2 / 2 - g * (g @ synapses[0] / 2 + input)).sum(1)


@has_kernel
class PiecewiseNetwork(RecurrentNetwork):
    """dx/dt = -x + W clip(x, -1, 1) + b + I (Zoppo et al. 2024, eq. 1). The bias is digital.

    Its states are x and the output tanh(x), on which the paper measures the cost. `Lagrangian` and
    `ModifiedEqProp` train it.
    """

    form = Form.PIECEWISE
    biased = True

    def states(self, state: Tensor) -> tuple[Tensor, ...]:
        return state, torch.tanh(state)

    @torch.no_grad()
    def equilibria(self, input: Tensor) -> Equilibria:
        """Returns every equilibrium for each row of `input`, with the weights that a read finds."""
        weight, bias = self.read()
        return find_equilibria(weight, input, bias)
