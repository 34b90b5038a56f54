"""What a learning rule may ask of a network that relaxes to an equilibrium."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.networks.solver import Relaxation, Solver


class Network(nn.Module, ABC):
    """The weights are read once, by `read`, and handed to the other methods as `synapses`."""

    solver: Solver

    @abstractmethod
    def read(self) -> list[Tensor]:
        """The weights in the crossbars and the biases, joined by autograd to the parameters."""

    @abstractmethod
    def settle(
        self,
        input: Tensor,
        synapses: Sequence[Tensor],
        solver: Solver,
        start: Sequence[Tensor] | None = None,
        target: Tensor | None = None,
        nudge: float = 0.0,
    ) -> Relaxation:
        """`relax`, on synapses that are already read. Call it without gradients."""

    @torch.no_grad()
    def relax(
        self,
        input: Tensor,
        *,
        start: Sequence[Tensor] | None = None,
        target: Tensor | None = None,
        nudge: float = 1.0,
        solver: Solver | None = None,
    ) -> Relaxation:
        """Lets a batch settle.

        Args:
            input: Held fixed, of shape (batch, inputs).
            start: The states to begin from, such as those of an earlier relaxation.
            target: What the output is pulled towards, if anything.
            nudge: The strength of that pull.
            solver: In place of the network's own.
        """
        return self.settle(input, self.read(), solver or self.solver, start, target, nudge)

    def forward(self, input: Tensor) -> Tensor:
        """The relaxed output, without a gradient: wrap the network in a rule to train it."""
        return self.relax(input).output


class EnergyNetwork(Network):
    """A network whose equilibria are the minima of an energy."""

    @abstractmethod
    def energy(self, input: Tensor, synapses: Sequence[Tensor], states: Sequence[Tensor]) -> Tensor:
        """Each sample's energy."""


def check_batch(name: str, tensor: Tensor, units: int, samples: int | None = None) -> Tensor:
    """`tensor`, if it has a row per sample and a column per unit."""
    if tensor.dim() != 2 or tensor.shape[1] != units or samples not in (None, len(tensor)):
        wanted = f"({'batch' if samples is None else samples}, {units})"
        raise InputError(f"{name} must have shape {wanted}, not {tuple(tensor.shape)}.")
    return tensor
