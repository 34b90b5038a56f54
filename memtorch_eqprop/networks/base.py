"""What a learning rule may ask of a network that relaxes to an equilibrium."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from memtorch_eqprop._errors import InputError, NoEffectWarning, warn
from memtorch_eqprop._settings import anything
from memtorch_eqprop.crossbar import Crossbar
from memtorch_eqprop.crossbar.cost import counters
from memtorch_eqprop.networks.minimiser import Bounds, minimise
from memtorch_eqprop.networks.solver import Relaxation, Solver
from memtorch_eqprop.nn.checkpoint_replay import replayable
from memtorch_eqprop.nn.module import MemristiveModule
from memtorch_eqprop.nn.settings import Configured
from memtorch_eqprop.ops import features, kernels
from memtorch_eqprop.ops.arrays import takes_arrays
from memtorch_eqprop.ops.kernels import Kernel
from memtorch_eqprop.ops.settings import Dynamics, Products
from memtorch_eqprop.ops.torch_internals import has_hooks
from memtorch_eqprop.ops.training import Course, Outcome

# What the training kernels have in common, and what those for a stack of layers add.
TRAINING = features.EXACT_ARRAYS | features.SWEEPS
CONTRASTS = TRAINING | kernels.named("rule", "estimator nudged_steps")
STACKS = CONTRASTS | {features.TRAINS}


def _check_solver(name: str, value: Any) -> None:
    if not isinstance(value, Solver):
        raise InputError(f"{name} must be a Solver, such as Solver('euler'), not {value!r}.")


class Network(Configured, ABC):
    """A network that relaxes to an equilibrium.

    The weights are read once, by `read`, and handed to the other methods as `synapses`.

    Attributes:
        training_kernel: What `train_natively` can do, if the class has that.
    """

    adjustable: ClassVar[dict[str, Any]] = {"solver": _check_solver, "clip_output": anything}
    training_kernel: ClassVar[Kernel] = Kernel("training")
    solver: Solver

    @abstractmethod
    def read(self) -> list[Tensor]:
        """Returns the crossbars' weights and the biases. Their gradients go to the parameters."""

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
        """Returns what `relax` would, for synapses that are already read, under `no_grad`."""

    @torch.no_grad()
    @takes_arrays
    def relax(
        self,
        input: Tensor,
        *,
        start: Sequence[Tensor] | None = None,
        target: Tensor | None = None,
        nudge: float = 1.0,
        solver: Solver | None = None,
    ) -> Relaxation:
        """Lets a batch settle, and returns the `Relaxation` with its states at rest.

        Args:
            input: Held fixed, of shape (batch, inputs).
            start: The states to begin from, such as those of an earlier relaxation.
            target: What the output is pulled towards, if anything.
            nudge: The strength of that pull.
            solver: In place of the network's own.
        """
        _check_solver("solver", solver := solver or self.solver)
        if target is None and nudge not in (0, 1):
            warn(NoEffectWarning("The nudge has no effect without a target. Give one.", "nudge"), 4)
        with replayable(self, input):
            found = self.settle(input, self.read(), solver, start, target, nudge)
        self.count(found.steps, learning=False)
        return found

    def train_natively(self, course: Course, nudged: Solver) -> Outcome:
        """Trains by its kernel, and counts the writes. `nudged` relaxes all but the free phase."""
        raise NotImplementedError

    def wiring(self) -> list[counters.Wiring]:
        """Returns how a relaxation reads each crossbar: by default, both ways in each step."""
        layers = (m for m in self.modules() if isinstance(m, MemristiveModule))
        return [counters.Wiring(layer.crossbar) for layer in layers]

    def count(self, steps: Tensor, *, learning: bool) -> None:
        """Counts the reads of one phase, from the steps that each sample took."""
        wiring = self.wiring()
        counters.count_phases(wiring, len(steps), steps.sum(), learning=learning)
        if wiring:
            counters.count_inferences(wiring[0].crossbar, len(steps))

    def forward(self, input: Tensor) -> Tensor:
        """Returns the relaxed output, without a gradient. For that, wrap the network in a rule."""
        return self.relax(input).output

    def coarsened(self, solver: Solver) -> Solver:
        """Returns the solver with a tolerance that is no finer than the converters' resolution.

        A converter's last bit may flicker for ever, so a finer tolerance might never be met.
        """
        if solver.tolerance is None:
            return solver
        floors = [m.reading.resolution for m in self.modules() if isinstance(m, Crossbar)]
        return dataclasses.replace(solver, tolerance=max([solver.tolerance, *floors]))


class EnergyNetwork(Network):
    """A network whose equilibria are the minima of an energy. `EqProp` trains it.

    A subclass makes its layers, and defines `energy`, `initial_states` and, unless its units are
    unbounded, `bounds`. The last of the states is the output.

    Args:
        solver: How the network relaxes; by default, up to 200 sweeps to a tolerance of 1e-4.
    """

    def __init__(self, solver: Solver | None = None) -> None:
        super().__init__()
        self.solver = solver or Solver(steps=200, tolerance=1e-4)

    @abstractmethod
    def energy(self, input: Tensor, synapses: Sequence[Tensor], states: Sequence[Tensor]) -> Tensor:
        """Returns each sample's energy, of shape (batch,).

        Args:
            input: With a row for each sample.
            synapses: What `read` returns. Compute with these, and not with the layers.
            states: A tensor for each group of units, with a row for each sample.
        """

    def initial_states(self, input: Tensor) -> Sequence[Tensor]:
        """Returns the states from which this batch starts to relax."""
        raise InputError(f"{type(self).__name__} has no states. Define its initial_states().")

    def bounds(self) -> Sequence[Bounds] | None:
        """Returns the lowest and the highest value of each of the states, or None for no limits."""
        return None

    def read(self) -> list[Tensor]:
        """Returns the parameters in their order, each layer's weight as its devices hold it."""
        return self._beyond(nn.Module())

    def _beyond(self, known: nn.Module) -> list[Tensor]:
        """Returns the parameters outside `known`, with each weight read from its devices."""
        layers = {m.weight: m for m in self.modules() if isinstance(m, MemristiveModule)}
        skipped = set(known.parameters())
        return [
            weight_of(layers[p]) if p in layers else p
            for p in self.parameters()
            if p not in skipped
        ]

    def settle(
        self,
        input: Tensor,
        synapses: Sequence[Tensor],
        solver: Solver,
        start: Sequence[Tensor] | None = None,
        target: Tensor | None = None,
        nudge: float = 0.0,
    ) -> Relaxation:
        """Returns the `Relaxation` that the general solver finds by descending `energy`.

        A built-in network overrides this with a quicker solver for its own energy.
        """
        name = type(self).__name__
        Kernel("relaxation").serves([self], uses=["an energy of its own"])
        if any(m.analog for m in self.modules() if isinstance(m, Crossbar)):
            raise InputError(
                f"{name} relaxes by the gradient of its energy, which meets no read noise, "
                "converters, read voltage or stage on the inputs or outputs. Leave those out."
            )
        # Lightning scores a network in inference mode, whose tensors autograd cannot use.
        with torch.inference_mode(False), torch.no_grad():
            input, *synapses = (tensor.detach().clone() for tensor in (input, *synapses))
            if synapses and input.is_floating_point():
                input = input.to(synapses[0].dtype)
            first = list(self.initial_states(input))
            for number, given in enumerate(start[: len(first)] if start else ()):
                first[number] = given.to(first[number]).reshape(first[number].shape)
            bounds = self.bounds() or [(-math.inf, math.inf)] * len(first)
            if len(bounds) != len(first):
                raise InputError(f"{name} has {len(first)} states. Give bounds for each of them.")

            unit = self.state_unit
            bounds = [(low / unit, high / unit) for low, high in bounds]
            if (held := self._held(first, target, nudge)) is not None:
                bounds[-1] = held / unit, held / unit

            def total(free: Sequence[Tensor]) -> Tensor:
                states = self._completed([unit * state for state in free])
                energy = self.energy(input, synapses, states) / self.energy_unit
                if energy.shape != (len(input),):
                    raise InputError(
                        f"{name}.energy must have the shape ({len(input)},), with a value for each "
                        f"sample, not {tuple(energy.shape)}."
                    )
                if target is None:
                    return energy
                if target.shape != states[-1].shape:
                    wanted, got = tuple(states[-1].shape), tuple(target.shape)
                    raise InputError(f"The target must have shape {wanted}, not {got}.")
                return energy + nudge * self._cost(states[-1], first, target).flatten(1).sum(1)

            free, steps, residual = minimise(total, [s / unit for s in first], bounds, solver)
            states = self._completed([unit * state for state in free])
        return Relaxation(tuple(states), steps, residual, solver.report(residual))

    @property
    def state_unit(self) -> float:
        """The size of a state that stands for an output of 1, if states have a physical unit."""
        return 1.0

    @property
    def energy_unit(self) -> float:
        """The size of an energy of 1, if that has a physical unit. A nudge is measured in it."""
        return 1.0

    def measure(self, input: Tensor, states: Sequence[Tensor]) -> dict[str, Tensor]:
        """Returns any figures of its own for each sample, which a task logs by their names."""
        return {}

    def contrasts(
        self, input: Tensor, pulled: Sequence[Tensor], base: Sequence[Tensor]
    ) -> list[Products] | None:
        """Returns each synapse's rise of dE/dw from the states `base` to the states `pulled`.

        Each is a sum of outer products over the samples. The default is None, and EqProp then finds
        the rise by autograd.
        """
        return None

    def _cost(self, output: Tensor, start: Sequence[Tensor], target: Tensor) -> Tensor:
        """Returns what a nudge of 1 adds to the energy, for each output."""
        return (output - target).square() / 2

    def _held(self, start: Sequence[Tensor], target: Tensor | None, nudge: float) -> Tensor | None:
        """Returns where the last layer is clamped, if it is nudged in that way."""
        return None

    def _completed(self, free: Sequence[Tensor]) -> Sequence[Tensor]:
        """Returns the states that relax, followed by any that are computed from them."""
        return free

    def _redefined(self) -> bool:
        """Whether a subclass of a built-in network needs the general solver."""
        return kernels.overrides(self, "energy", "initial_states", "bounds")


class LayeredNetwork(EnergyNetwork):
    """A stack of `layers`, each with a weight and a bias, whose hidden units stay within [0, 1]."""

    layers: Any
    clip_output: bool

    def read(self) -> list[Tensor]:
        own = [tensor for layer in self.layers for tensor in (weight_of(layer), layer.bias)]
        # A subclass may have added parameters, which follow the layers'.
        return [*own, *self._beyond(self.layers)] if self._redefined() else own

    def wiring(self) -> list[counters.Wiring]:
        first = self.layers[0].crossbar
        return [own._replace(clamped=own.crossbar is first) for own in super().wiring()]

    def bounds(self) -> Sequence[Bounds]:
        output = (0.0, 1.0) if self.clip_output else (-math.inf, math.inf)
        return [*[(0.0, 1.0)] * (len(self.layers) - 1), output]

    def dynamics(self, solver: Solver) -> Dynamics:
        sweep = solver.method == "sweep"
        return Dynamics(solver.steps, solver.stop_at, solver.step_size, sweep, self.clip_output)


def report_bypassed(layer: nn.Module) -> None:
    """Warns if a layer has behaviour of its own, which a caller that takes its weights ignores."""
    if has_hooks(layer) or kernels.overrides(layer, "forward", "product"):
        message = (
            f"A {type(layer).__name__} has a hook or its own forward, which has no effect here, "
            "since only its weights are used. Put that into the energy of a network of your own, "
            "or into a stage of the read path."
        )
        warn(NoEffectWarning(message, "forward"))


def weight_of(layer: MemristiveModule) -> Tensor:
    """Reads a layer's weight, for a network that computes with it and never calls the layer."""
    report_bypassed(layer)
    return layer.read()


def per_layer(name: str, value: Any, count: int) -> list[Any]:
    """Returns a list with a value for each weight matrix, from a single value or a sequence."""
    value = value.tolist() if hasattr(value, "tolist") else value  # an array, or NumPy's scalar
    values = list(value) if isinstance(value, Sequence) else [value] * count
    if len(values) != count:
        raise InputError(
            f"{name} has {len(values)} values for {count} weight matrices. "
            "Give a single number, or one for each."
        )
    return values


def check_batch(name: str, tensor: Tensor, units: int, samples: int | None = None) -> Tensor:
    """Returns `tensor` after checking that it has a row per sample and a column per unit."""
    if tensor.dim() != 2 or tensor.shape[1] != units or samples not in (None, len(tensor)):
        wanted = f"({'batch' if samples is None else samples}, {units})"
        raise InputError(f"{name} must have shape {wanted}, not {tuple(tensor.shape)}.")
    return tensor
