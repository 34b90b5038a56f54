"""What a learning rule may ask of a network that relaxes to a minimum of an energy."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from memtorch_eqprop.networks.solver import Relaxation, Solver


class EnergyNetwork(nn.Module, ABC):
    """The weights are read once, by `read`, and handed to `settle` and `energy` as `synapses`."""

    solver: Solver

    @abstractmethod
    def read(self) -> list[Tensor]:
        """The weights in the crossbars and the biases, joined by autograd to the parameters."""

    @abstractmethod
    def energy(self, input: Tensor, synapses: Sequence[Tensor], states: Sequence[Tensor]) -> Tensor:
        """Each sample's energy."""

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
