"""The phase model of a network of oscillators (Zoppo et al. 2022, eqs. 13-18)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from memtorch_eqprop.networks.base import EnergyNetwork, check_batch
from memtorch_eqprop.networks.recurrent import RecurrentNetwork
from memtorch_eqprop.ops.arrays import takes_arrays
from memtorch_eqprop.ops.kernels import has_kernel
from memtorch_eqprop.ops.settings import Form


@has_kernel
class KuramotoNetwork(RecurrentNetwork, EnergyNetwork):
    """d psi_i / dt = sum over j of w_ij sin(psi_j - psi_i). The input is the initial phases.

    Its states are the phases and, as the output, their `phasors`. Half the squared distance between
    two phasors is 1 - cos(T - psi), the paper's cost, so `EqProp` on a squared error is its eq. 19.
    `RecurrentNetwork` describes the arguments.

    >>> phases, output = KuramotoNetwork(8).relax(torch.zeros(3, 8)).states
    >>> phases.shape, output.shape
    (torch.Size([3, 8]), torch.Size([3, 16]))
    """

    form = Form.KURAMOTO

    @staticmethod
    @takes_arrays
    def phasors(phases: Tensor) -> Tensor:
        """Returns the cosines of the phases and then their sines, of shape (..., 2 * units)."""
        return torch.cat([phases.cos(), phases.sin()], -1)

    def initial(self, input: Tensor) -> Tensor:
        return input

    def constants(
        self, input: Tensor, synapses: Sequence[Tensor], target: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if target is None:
            return input, input
        target = check_batch("The target's phasors", target, 2 * self.units, len(input))
        cos, sin = target.to(input.dtype).chunk(2, 1)
        return cos, sin

    def states(self, state: Tensor) -> tuple[Tensor, ...]:
        return state, self.phasors(state)

    def energy(self, input: Tensor, synapses: Sequence[Tensor], states: Sequence[Tensor]) -> Tensor:
        """Returns -1/2 times the sum of w_ij cos(psi_j - psi_i), of shape (batch,)."""
        parts = states[1].view(-1, 2, self.units)
        return (parts * (parts @ synapses[0])).sum((1, 2)) / -2
