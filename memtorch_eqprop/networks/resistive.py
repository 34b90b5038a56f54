"""A circuit that relaxes by Kirchhoff's laws (Kendall et al. 2020; Scellier 2024)."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import ClassVar, Literal

import torch
from torch import Tensor, nn

from memtorch_eqprop._errors import InputError, check_number, warn
from memtorch_eqprop._settings import choice, number
from memtorch_eqprop.crossbar import Programming, Reading, UpdateScheme
from memtorch_eqprop.crossbar.cost.counters import Wiring
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.networks.base import STACKS, EnergyNetwork, check_batch
from memtorch_eqprop.networks.minimiser import Bounds
from memtorch_eqprop.networks.netlist import netlist
from memtorch_eqprop.networks.solver import Relaxation, Solver
from memtorch_eqprop.nn.conductances import Conductances
from memtorch_eqprop.ops.arrays import takes_arrays
from memtorch_eqprop.ops.features import METER, SWEEPS
from memtorch_eqprop.ops.kernels import Kernel, has_kernel
from memtorch_eqprop.ops.library import native
from memtorch_eqprop.ops.reference.hopfield import iterate
from memtorch_eqprop.ops.settings import Dynamics, Products, numbers
from memtorch_eqprop.ops.training import Course, Outcome, train_stack
from memtorch_eqprop.ops.transforms import add_to
from memtorch_eqprop.ops.waiting import if_true

USUAL_VOLTAGE = 0.2
_KERNEL = Kernel("relaxation", SWEEPS)


@has_kernel
class ResistiveNetwork(EnergyNetwork):
    """Layers of nodes that are joined by single devices, with no amplifier between them.

    Each input x drives two nodes, at +x and -x times `reading.voltage` (0.2 V by default). A
    constant input of 1 takes the place of biases. Ideal diodes keep the first half of each hidden
    layer at or above 0 V, and the rest at or below. The circuit settles where the energy, which is
    the sum of g (v_i - v_j)^2 / 2 over the devices, is least.

    Weights are siemens. A relaxation's `states` are the volts of each layer's nodes, followed by
    those of the amplifiers that read the last layer. The latter are its `output`.

    >>> from memtorch_eqprop import EqProp
    >>> network = ResistiveNetwork([4, 16, 2])
    >>> rates = [0.1 * layer.rate_unit for layer in network.layers]
    >>> _ = EqProp(network).train_sgd(torch.rand(8, 4), torch.rand(8, 2), batch_size=4, rate=rates)
    >>> network.power(torch.rand(3, 4)).shape
    torch.Size([3])

    Args:
        sizes: The inputs, and then the nodes in each layer up to the output.
        memristor: A device model, a preset's name or a device file.
        programming: A `Programming`, a policy's name or an `UpdateScheme`.
        reading: Its voltage and age. The circuit has no converters or tiles.
        init_scale: Conductances start, on average, at half this share of the device's range.
        solver: How the circuit is solved; 15 sweeps by default.
        gain: The output, in volts, when an output node is at the voltage of an input of 1. Each
            layer averages its inputs, so this must be large; null chooses it from the sizes.
        nudging: current injects a current in proportion to the error, as in EqProp. voltage
            clamps the outputs part of the way to the target, as in coupled learning.
    """

    adjustable: ClassVar = {"gain": number(1e-3, 1e9), "nudging": choice("current", "voltage")}
    training_kernel = Kernel("training", STACKS | METER)
    layers: Sequence[Conductances]

    def __init__(
        self,
        sizes: Sequence[int],
        *,
        memristor: DeviceModel | str = "tbfe",
        programming: Programming | UpdateScheme | str = "accumulate",
        reading: Reading | None = None,
        init_scale: float = 0.1,
        solver: Solver | None = None,
        gain: float | None = None,
        nudging: Literal["current", "voltage"] = "current",
    ) -> None:
        super().__init__(solver or Solver())
        if len(sizes) < 2:
            raise InputError(f"sizes needs an input and an output layer at least, not {sizes}.")
        for size in sizes:
            check_number("A layer's number of nodes", size, 1, whole=True)
        self.sizes, self.nudging = tuple(sizes), nudging
        nodes = [2 * (sizes[0] + 1), *sizes[1:]]
        self.gain = usual_gain(nodes) if gain is None else gain
        self.layers = nn.ModuleList(  # type: ignore[assignment]
            Conductances(below, above, memristor, programming, reading, init_scale)
            for below, above in pairwise(nodes)
        )
        for layer in self.layers:
            layer.crossbar.driven = layer is self.layers[0]
            layer.crossbar.sensed_in_inference = layer is self.layers[-1]

    @property
    def voltage(self) -> float:
        """The volts that stand for an input of 1."""
        return self.layers[0].crossbar.reading.voltage or USUAL_VOLTAGE

    @property
    def state_unit(self) -> float:
        """The volts at an output node that stand for an output of 1."""
        return self.voltage / self.gain

    @property
    def energy_unit(self) -> float:
        """The watts that stand for an energy of 1. A nudge is measured in this unit."""
        return self.layers[-1].load * self.state_unit**2

    def sources(self, input: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Returns the volts of the input nodes, of shape (batch, 2 * (inputs + 1)).

        The first half holds the inputs and a constant 1, times `voltage`. The second half is its
        negative.
        """
        input = check_batch("The input", input, self.sizes[0]).to(
            dtype or self.layers[0].weight.dtype
        )
        volts = nn.functional.pad(input, (0, 1), value=1.0) * self.voltage
        return torch.cat([volts, -volts], 1)

    def energy(self, input: Tensor, synapses: Sequence[Tensor], states: Sequence[Tensor]) -> Tensor:
        """Returns half the watts that the devices dissipate in these states, of shape (batch,)."""
        sources = self.sources(input, synapses[0].dtype)
        return _heat(sources, synapses[: len(self.layers)], states).sum(0) / 2

    def initial_states(self, input: Tensor) -> list[Tensor]:
        return [input.new_zeros(len(input), nodes) for nodes in self.sizes[1:]]

    def bounds(self) -> list[Bounds]:
        """Returns the lowest and the highest volts that the diodes allow each layer's nodes."""

        def diodes(nodes: int) -> Bounds:
            like = self.layers[0].weight
            low, high = like.new_zeros(2, nodes)
            low[positive_nodes(nodes) :], high[: positive_nodes(nodes)] = -math.inf, math.inf
            return low, high

        return [*map(diodes, self.sizes[1:-1]), (-math.inf, math.inf)]

    def settle(
        self,
        input: Tensor,
        synapses: Sequence[Tensor],
        solver: Solver,
        start: Sequence[Tensor] | None = None,
        target: Tensor | None = None,
        nudge: float = 0.0,
    ) -> Relaxation:
        sources, top = self.sources(input), len(self.layers) - 1
        self._check_voltage(sources)
        if target is not None:
            target = check_batch("The target", target, self.sizes[-1], len(input)).to(sources)
            if start is None:  # a nudge is set by the error at the free equilibrium
                start = self.settle(input, synapses, solver).states
        if self._redefined():
            general = super().settle(input, synapses, solver, start, target, nudge)
            self._meter(sources, synapses[: top + 1], general.states)
            return general
        if start is not None and len(start) <= top:
            raise InputError(f"start has {len(start)} states for {top + 1} layers. Give one each.")
        states = self.initial_states(sources)
        for state, given in zip(states, start or (), strict=False):
            state.copy_(check_batch("A start state", given, state.shape[1], len(input)))
        g = [layer.crossbar.matrix(w) for layer, w in zip(self.layers, synapses, strict=True)]
        if _KERNEL.serves([solver], sources, *g):
            goal = None if target is None else (self.state_unit * target).contiguous()
            phase = goal, nudge, self._load, numbers(self.dynamics(solver))
            found = native.relax_resistive(sources @ g[0].T, g[0].sum(1), g[1:], states, *phase)
        else:
            found = self._relax(sources, g, states, target, nudge, solver)
        self._meter(sources, g, states)
        steps, residual = found[0], found[1] / self.state_unit
        return Relaxation(self._completed(states), steps, residual, solver.report(residual))

    def _relax(
        self,
        sources: Tensor,
        g: Sequence[Tensor],
        states: Sequence[Tensor],
        target: Tensor | None,
        nudge: float,
        solver: Solver,
    ) -> tuple[Tensor, Tensor]:
        """Relaxes `states` in place, and returns each sample's steps and residual in volts."""
        top, bounds = len(g) - 1, self.bounds()
        # Each node's total conductance, and the currents into it that do not change.
        totals = [below.sum(1) + above.sum(0) for below, above in pairwise(g)] + [g[-1].sum(1)]
        fixed: list[Tensor | float] = [sources @ g[0].T, *[0.0] * top]
        if (held := self._held(states, target, nudge)) is not None:
            bounds[top] = held, held
            states[top].copy_(held)
        elif target is not None:
            error = self.state_unit * target - states[top]
            fixed[top] = fixed[top] + nudge * self.layers[-1].load * error
        totals = [total.clamp(min=1e-30) for total in totals]  # a node that floats stays at 0 V

        def moved(layer: int, volts: Sequence[Tensor]) -> Tensor:
            current = fixed[layer] + (volts[layer - 1] @ g[layer].T if layer else 0)
            current = current + (volts[layer + 1] @ g[layer + 1] if layer < top else 0)
            mean = current / totals[layer]
            if solver.method == "euler":
                mean = volts[layer].lerp(mean, solver.step_size)
            return mean.clamp(*bounds[layer])  # type: ignore[arg-type]

        return iterate(moved, states, self.dynamics(solver))

    def train_natively(self, course: Course, nudged: Solver) -> Outcome:
        """Trains by the kernel, which works in volts and siemens."""
        self._check_voltage(sources := self.sources(course.input))
        target = check_batch("The target", course.target, self.sizes[-1], len(sources))
        unit, arrays = self.state_unit, [layer.crossbar for layer in self.layers]
        rates = [rate / self.energy_unit for rate in course.rates]
        course = course._replace(input=sources, target=target * unit, rates=rates)
        phases = self.dynamics(self.solver), self.dynamics(nudged)
        metered = bool(arrays[0].reading.voltage)
        done, watts = train_stack(
            native.train_resistive, course, arrays, *phases, self._load, metered
        )
        for crossbar, total in zip(arrays, watts, strict=True):
            crossbar.read_energy += crossbar.reading.duration * total
        return done._replace(output=done.output / unit, residual=done.residual / unit)

    @property
    def _load(self) -> float:
        """The amperes that a kernel injects for each volt of error, or 0 to clamp the outputs."""
        return self.layers[-1].load if self.nudging == "current" else 0

    def dynamics(self, solver: Solver) -> Dynamics:
        """Returns the solver's settings, with the tolerance in volts and not in output units."""
        tolerance = solver.stop_at * self.state_unit
        return Dynamics(solver.steps, tolerance, solver.step_size, solver.method == "sweep", False)

    def contrasts(
        self, input: Tensor, pulled: Sequence[Tensor], base: Sequence[Tensor]
    ) -> list[Products] | None:
        """Returns each layer's rise of dE/dg from the states `base` to `pulled`, as outer products.

        Let d be the change of a node's voltage, and m its mean over the two states. Then (v_j -
        v_i)^2 / 2 rises by (d_j - d_i) (m_j - m_i), which multiplies out to a sum of outer
        products. A subclass with its own energy gets None.
        """
        if self._redefined():
            return None
        changes = [None, *(a - b for a, b in zip(pulled, base, strict=True))]
        means = [self.sources(input), *((a + b) / 2 for a, b in zip(pulled, base, strict=True))]
        found = []
        for layer in range(len(self.layers)):
            (d_i, d_j), (m_i, m_j) = changes[layer : layer + 2], means[layer : layer + 2]
            assert d_j is not None
            left, right = [-d_j, (d_j * m_j).sum(0, True)], [m_i, torch.ones_like(m_i[:1])]
            if d_i is not None:
                left += [-m_j, torch.ones_like(m_j[:1])]
                right += [d_i, (d_i * m_i).sum(0, True)]
            found.append(Products(torch.cat(left), torch.cat(right)))
        return found

    @torch.no_grad()
    @takes_arrays
    def power(self, input: Tensor) -> Tensor:
        """Returns the watts that the devices dissipate for each sample, once they have settled."""
        return self.measure(input, self.relax(input).states)["power"]

    def measure(self, input: Tensor, states: Sequence[Tensor]) -> dict[str, Tensor]:
        """Returns each sample's dissipated watts in these states, under the name "power"."""
        return {"power": _heat(self.sources(input), self.read()[: len(self.layers)], states).sum(0)}

    @torch.no_grad()
    @takes_arrays
    def netlist(self, input: Tensor) -> str:
        """Returns the circuit for SPICE, with the inputs of one sample applied."""
        if self._redefined():
            raise InputError(
                f"{type(self).__name__} has an energy of its own, which a netlist cannot show. "
                "Export its conductances as .csv or .npz."
            )
        if input.numel() != self.sizes[0]:
            raise InputError(
                f"A netlist takes one sample of {self.sizes[0]} inputs, not {tuple(input.shape)}."
            )
        sources = self.sources(input.reshape(1, -1).to(self.layers[0].weight.device))
        self._check_voltage(sources)
        conductances = [layer.crossbar.sensed() for layer in self.layers]
        positive = [positive_nodes(nodes) for nodes in self.sizes[1:-1]]
        return netlist(sources[0], conductances, positive, 1 / self.state_unit)

    def wiring(self) -> list[Wiring]:
        """Returns one read of each crossbar per phase, however many sweeps the solver took.

        The real circuit settles by itself.
        """
        return [Wiring(layer.crossbar, clamped=True) for layer in self.layers]

    def _check_voltage(self, sources: Tensor) -> None:
        """Warns if an input node's voltage is high enough to program the devices."""
        model = self.layers[0].crossbar.memristor
        if not model.ideal and len(sources):
            message = (
                f"Some inputs pass the devices' threshold of {model.read_limit:g} V, and would "
                "program them. Scale the inputs down, or lower reading.voltage."
            )
            if_true(sources.max() >= model.read_limit, partial(warn, message))

    def _cost(self, output: Tensor, start: Sequence[Tensor], target: Tensor) -> Tensor:
        return output * (start[-1] / self.state_unit - target)  # a constant current's energy

    def _meter(self, sources: Tensor, g: Sequence[Tensor], states: Sequence[Tensor]) -> None:
        if self.layers[0].crossbar.reading.voltage:
            for layer, watts in zip(self.layers, _heat(sources, g, states), strict=True):
                meter = layer.crossbar.read_energy
                add_to(meter, layer.crossbar.reading.duration * watts.sum().to(meter))

    def _held(self, start: Sequence[Tensor], target: Tensor | None, nudge: float) -> Tensor | None:
        if target is None or self.nudging == "current":
            return None
        return start[-1] + nudge * (self.state_unit * target - start[-1])

    def _completed(self, free: Sequence[Tensor]) -> tuple[Tensor, ...]:
        return *free, free[-1] / self.state_unit


def positive_nodes(nodes: int) -> int:
    """Returns how many of a hidden layer's nodes stay at or above 0 V."""
    return (nodes + 1) // 2


def usual_gain(nodes: Sequence[int]) -> float:
    """Returns the default gain of the output amplifiers, for layers with these numbers of nodes.

    A node averages its n neighbours, which shrinks a signal by about sqrt(n). Below a gain of about
    five times the last hidden layer's sqrt(n), a network with few inputs learns little but a linear
    function. Both factors were found by trial on validation data.
    """
    hidden = [math.sqrt(count) for count in nodes[1:-1]]
    gain = math.sqrt(nodes[0]) * math.prod(0.15 * root for root in hidden)
    return max(gain, 5 * hidden[-1]) if hidden else gain


def _heat(sources: Tensor, g: Sequence[Tensor], states: Sequence[Tensor]) -> Tensor:
    """Returns the sum of g (v_i - v_j)^2, of shape (layers, samples)."""
    return torch.stack(
        [
            below.square() @ w.sum(0) + (above * (above * w.sum(1) - 2 * below @ w.T)).sum(1)
            for w, (below, above) in zip(g, pairwise([sources, *states]), strict=False)
        ]
    )
