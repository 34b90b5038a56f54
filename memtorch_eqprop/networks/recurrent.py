"""What the associative memories share: one square crossbar, with no hidden units."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from memtorch_eqprop._errors import check_number
from memtorch_eqprop.crossbar import Programming, Reading, UpdateScheme
from memtorch_eqprop.crossbar.cost.counters import Wiring
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.networks.base import TRAINING, EnergyNetwork, Network, check_batch, weight_of
from memtorch_eqprop.networks.solver import Relaxation, Solver
from memtorch_eqprop.nn import MemristiveLinear
from memtorch_eqprop.ops.features import EULER, MASK, SYMMETRY
from memtorch_eqprop.ops.kernels import Kernel
from memtorch_eqprop.ops.library import native
from memtorch_eqprop.ops.recurrent import relax_recurrent
from memtorch_eqprop.ops.settings import Form, numbers
from memtorch_eqprop.ops.training import Course, Outcome

MAX_UNITS = 16_384
SETTLE = Solver("euler", steps=5000, tolerance=1e-4)


class RecurrentNetwork(Network):
    """Units that are both input and output, each fed by the others but not by itself.

    Args:
        units: The number of units.
        memristor: A device model, a preset's name or a device file.
        programming: A `Programming`, a policy's name or an `UpdateScheme`.
        reading: Converters, tiles and the like; none by default.
        max_weight: The largest weight that a nominal pair holds.
        init_scale: Weights start uniform within +-init_scale / sqrt(units).
        band: Only units whose numbers differ by at most this are connected.
        symmetric: Whether one pair serves both directions of a connection.
        solver: How the network relaxes; by default, Euler steps of 0.5 to a tolerance of 1e-4.
    """

    form: ClassVar[Form]
    biased: ClassVar[bool] = False
    training_kernel = Kernel("training", TRAINING | EULER | {MASK, SYMMETRY, "start states"})

    def __init__(
        self,
        units: int,
        *,
        memristor: DeviceModel | str = "tbfe",
        programming: Programming | UpdateScheme | str = "accumulate",
        reading: Reading | None = None,
        max_weight: float | None = None,
        init_scale: float = 0.1,
        band: int | None = None,
        symmetric: bool = True,
        solver: Solver | None = None,
    ) -> None:
        super().__init__()
        check_number("The number of units", units, 2, MAX_UNITS, whole=True)
        if band is not None:
            check_number("band", band, 1, whole=True)
        below = torch.ones(units, units, dtype=torch.bool, device="cpu").tril(-1)
        below = below.triu(-min(band or units, units))
        self.units = units
        self.solver = solver or SETTLE
        self.layer = MemristiveLinear(
            units,
            units,
            self.biased,
            memristor=memristor,
            programming=programming,
            reading=reading,
            max_weight=max_weight,
            init_scale=init_scale,
            mask=below | below.T,
            symmetric=symmetric,
        )

    def read(self) -> list[Tensor]:
        own = [weight_of(self.layer), *([] if self.layer.bias is None else [self.layer.bias])]
        if isinstance(self, EnergyNetwork) and self._redefined():
            return [*own, *self._beyond(self.layer)]
        return own

    def settle(
        self,
        input: Tensor,
        synapses: Sequence[Tensor],
        solver: Solver,
        start: Sequence[Tensor] | None = None,
        target: Tensor | None = None,
        nudge: float = 0.0,
    ) -> Relaxation:
        if isinstance(self, EnergyNetwork) and self._redefined():
            return EnergyNetwork.settle(self, input, synapses, solver, start, target, nudge)
        weight, solver = synapses[0], self.coarsened(solver)
        input = check_batch("The input", input, self.units).to(weight.dtype)
        state = input.new_empty(input.shape)
        first = self.initial(input) if start is None else start[0]
        state.copy_(check_batch("The start", first, self.units, len(input)))
        a, b = self.constants(input, synapses, target)
        nudge = 0.0 if target is None else nudge
        matrix = self.layer.crossbar.matrix(weight)
        steps, residual = relax_recurrent(self.form, matrix, a, b, state, nudge, solver.settling)
        return Relaxation(self.states(state), steps, residual, solver.report(residual))

    def train_natively(self, course: Course, nudged: Solver) -> Outcome:
        """Trains by the rule that the kernel has for this form: see cpu/training/descent.h."""
        crossbar, phasors, target = self.layer.crossbar, self.form == Form.KURAMOTO, course.target
        input = check_batch("The input", course.input, self.units).to(target.dtype)
        check_batch("The target", target, self.units * (2 if phasors else 1), len(input))
        start = self.initial(input) if course.start is None else course.start.to(input)
        state = start.clone(memory_format=torch.contiguous_format)
        a, b = (each.contiguous() for each in (target.chunk(2, 1) if phasors else (input, target)))
        array = *crossbar.state().arguments(), crossbar.present().float(), crossbar.symmetric
        rule = (
            course.rates[0],
            float(course.nudges[0, 0]),
            course.max_gain,
            numbers(nudged.settling),
        )
        steps, *residuals, finite = native.descend(
            self.form, a, b, state, course.batch_size, *array, self.layer.bias, *rule
        )
        if course.rates[0]:
            crossbar.wrote(len(course.nudges))
        return Outcome(self.states(state)[-1], steps, torch.stack(residuals), -1 if finite else 0)

    def wiring(self) -> list[Wiring]:
        vectors = 2 if self.form == Form.KURAMOTO else 1  # the cosines and the sines
        return [own._replace(vectors=vectors, both_ways=False) for own in super().wiring()]

    def initial(self, input: Tensor) -> Tensor:
        """Returns the state, of shape (batch, units), from which a relaxation starts by default."""
        return torch.zeros_like(input)

    def initial_states(self, input: Tensor) -> Sequence[Tensor]:
        return [self.initial(input)]

    def _completed(self, free: Sequence[Tensor]) -> Sequence[Tensor]:
        return self.states(free[0])

    def constants(
        self, input: Tensor, synapses: Sequence[Tensor], target: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Returns the `a` and `b` of this form's equation in ops/reference/recurrent.py."""
        current = input + synapses[1] if self.biased else input
        if target is None:
            return current, current  # there is no nudge, so any finite b will do
        return current, check_batch("The target", target, self.units, len(input)).to(input.dtype)

    def states(self, state: Tensor) -> tuple[Tensor, ...]:
        """Returns the state, followed by the output if that differs from it."""
        return (state,)

    def extra_repr(self) -> str:
        return f"units={self.units}"
