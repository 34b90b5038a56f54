"""The layered Hopfield network of Scellier and Bengio 2017 and Zoppo et al. 2020, eqs. 12-21."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.crossbar import Programming, Reading, UpdateScheme
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.networks.base import STACKS, LayeredNetwork, check_batch, per_layer
from memtorch_eqprop.networks.solver import Relaxation, Solver
from memtorch_eqprop.nn import MemristiveLinear
from memtorch_eqprop.ops import features
from memtorch_eqprop.ops import hopfield as ops
from memtorch_eqprop.ops.kernels import Kernel, has_kernel
from memtorch_eqprop.ops.library import native
from memtorch_eqprop.ops.settings import Products, numbers
from memtorch_eqprop.ops.torch_internals import edits
from memtorch_eqprop.ops.training import Course, Outcome, train_stack


@has_kernel
class HopfieldNetwork(LayeredNetwork):
    """Layers joined by crossbars that conduct both ways, with hidden units kept within [0, 1].

    With the input as s_0, each layer's energy is |s_l|^2 / 2 - s_l . (W_l s_l-1 + b_l).

    >>> network = HopfieldNetwork([4, 16, 2], solver=Solver(steps=100, tolerance=1e-5))
    >>> bool(network.relax(torch.rand(8, 4)).settled.all())
    True

    Args:
        sizes: The units in each layer, from input to output.
        memristor: A device model, a preset's name or a device file.
        programming: A `Programming`, a policy's name or an `UpdateScheme`.
        reading: Converters, tiles and the like; none by default.
        max_weight: The largest weight that a nominal pair holds, for all matrices or for each.
        init_scale: Weights start uniform within +-init_scale / sqrt(inputs).
        clip_output: Whether the outputs too stay within [0, 1], as in the papers.
        solver: How the network relaxes; 15 sweeps by default.
    """

    training_kernel = Kernel(
        "training",
        STACKS | features.METER | features.EULER | features.CONVERTERS | {features.NOISE},
    )

    def __init__(
        self,
        sizes: Sequence[int],
        *,
        memristor: DeviceModel | str = "tbfe",
        programming: Programming | UpdateScheme | str = "accumulate",
        reading: Reading | None = None,
        max_weight: float | Sequence[float] | None = None,
        init_scale: float = 0.7,
        clip_output: bool = False,
        solver: Solver | None = None,
    ) -> None:
        super().__init__()
        if len(sizes) < 2:
            raise InputError(f"sizes needs an input and an output layer at least, not {sizes}.")
        self.sizes = tuple(sizes)
        self.clip_output = clip_output
        self.solver = solver or Solver()
        limits = per_layer("max_weight", max_weight, len(sizes) - 1)
        self.layers = nn.ModuleList(
            MemristiveLinear(
                *shape,
                memristor=memristor,
                programming=programming,
                reading=reading,
                max_weight=limit,
                init_scale=init_scale,
            )
            for shape, limit in zip(pairwise(sizes), limits, strict=True)
        )

    def check(self, name: str, tensor: Tensor, layer: int, samples: int | None = None) -> Tensor:
        """Returns `tensor` in the network's dtype, after checking its shape (samples, units)."""
        return check_batch(name, tensor, self.sizes[layer], samples).to(self.layers[0].weight.dtype)

    def energy(self, input: Tensor, synapses: Sequence[Tensor], states: Sequence[Tensor]) -> Tensor:
        """Returns each sample's energy, of shape (batch,)."""
        below = [self.check("The input", input, 0), *states[:-1]]
        synapses = synapses[: 2 * len(self.layers)]
        terms = [
            (state * (state / 2 - nn.functional.linear(lower, weight, bias))).sum(1)
            for state, lower, weight, bias in zip(
                states, below, synapses[::2], synapses[1::2], strict=True
            )
        ]
        return torch.stack(terms).sum(0)

    def initial_states(self, input: Tensor) -> list[Tensor]:
        return [input.new_zeros(len(input), units) for units in self.sizes[1:]]

    def settle(
        self,
        input: Tensor,
        synapses: Sequence[Tensor],
        solver: Solver,
        start: Sequence[Tensor] | None = None,
        target: Tensor | None = None,
        nudge: float = 0.0,
    ) -> Relaxation:
        input = self.check("The input", input, 0)
        if self._redefined():
            return super().settle(input, synapses, solver, start, target, nudge)
        states = self.initial_states(input)
        if start is not None:
            for layer, (state, given) in enumerate(zip(states, start, strict=True), 1):
                state.copy_(self.check("A start state", given, layer, len(input)))
        if target is not None:
            target = self.check("The target", target, -1, len(input))
        solver, biases = self.coarsened(solver), synapses[1::2]
        weights = [a.crossbar.matrix(w) for a, w in zip(self.layers, synapses[::2], strict=True)]
        drive = _drive(input, weights[0], biases[0])
        steps, residual = ops.relax(
            drive, weights[1:], biases[1:], states, target, nudge, self.dynamics(solver)
        )
        return Relaxation(tuple(states), steps, residual, solver.report(residual))

    def contrasts(
        self, input: Tensor, pulled: Sequence[Tensor], base: Sequence[Tensor]
    ) -> list[Products] | None:
        """Returns the rise of dE/dw from the states `base` to `pulled`, for each weight and bias.

        With d a unit's change and m its mean, s_j s_i rises by d_j m_i + m_j d_i. A subclass with
        its own energy gets None.
        """
        if self._redefined():
            return None
        falls = [b - a for a, b in zip(pulled, base, strict=True)]
        means = [(a + b) / 2 for a, b in zip(pulled, base, strict=True)]
        weights = [Products(falls[0], self.check("The input", input, 0))] + [
            Products(torch.cat([d_j, m_j]), torch.cat([m_i, d_i]))
            for (d_i, d_j), (m_i, m_j) in zip(pairwise(falls), pairwise(means), strict=True)
        ]
        biases = [Products(fall.sum(0, True), fall.new_ones(1, 1)) for fall in falls]
        return [each for pair in zip(weights, biases, strict=True) for each in pair]

    def train_natively(self, course: Course, nudged: Solver) -> Outcome:
        input = self.check("The input", course.input, 0)
        self.check("The target", course.target, -1, len(input))
        arrays = [layer.crossbar for layer in self.layers]
        readings = [c.reading.settings(c.gain * c.memristor.read_noise) for c in arrays]
        outcome, joules = train_stack(
            native.train_eqprop,
            course._replace(input=input),
            arrays,
            self.dynamics(self.coarsened(self.solver)),
            self.dynamics(self.coarsened(nudged)),
            [layer.bias for layer in self.layers],
            numbers(*readings) if any(crossbar.analog for crossbar in arrays) else [],
            [int(crossbar.reads) for crossbar in arrays],
        )
        for crossbar, energy in zip(arrays, joules, strict=True):
            if crossbar.analog:
                crossbar.reads += course.phases * len(course.nudges)
                crossbar.read_energy += energy
        return outcome


def _drive(input: Tensor, weight: Any, bias: Tensor) -> Tensor:
    """Returns the input's current. A rule's phases share one read, which remembers it for them."""
    if torch.compiler.is_compiling() or getattr(weight, "grad_fn", None) is None:
        return ops.project(input, weight, bias)
    key = [(t.data_ptr(), t.shape, t.stride(), edits(t)) for t in (input, weight, bias)]
    if (
        getattr(weight, "drive", [None])[0] != key
    ):  # holding the tensors keeps their addresses taken
        weight.drive = key, input, bias, ops.project(input, weight, bias)
    return weight.drive[-1]
