"""A Hopfield network with convolution and pooling in its energy (Ernoult et al. 2019)."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop.crossbar import Programming, Reading, UpdateScheme
from memtorch_eqprop.crossbar.cost.counters import Wiring
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.networks.base import CONTRASTS, LayeredNetwork, check_batch, per_layer
from memtorch_eqprop.networks.solver import Relaxation, Solver
from memtorch_eqprop.nn import MemristiveConv2d, MemristiveLinear
from memtorch_eqprop.nn.module import naming
from memtorch_eqprop.ops import convolutional as native
from memtorch_eqprop.ops.features import SWEEPS
from memtorch_eqprop.ops.kernels import Kernel, has_kernel
from memtorch_eqprop.ops.reference.hopfield import relax_layers
from memtorch_eqprop.ops.training import Course, Outcome

# The kernel takes one sample at a time. With more dense weights than this, torch's batches win.
_MOST_DENSE = 1 << 17

_KERNEL = Kernel("relaxation", SWEEPS)


@has_kernel
class ConvHopfieldNetwork(LayeredNetwork):
    """Convolutional layers and then dense ones, all of which conduct both ways.

    A convolutional layer's energy is |s_l|^2 / 2 - s_l . maxpool(W_l * s_l-1 + b_l), so its units
    feed back through the places that won the pooling. The rest is as in `HopfieldNetwork`, which
    describes the other arguments.

    >>> network = ConvHopfieldNetwork((1, 28, 28), channels=[4, 8], sizes=[10])
    >>> [tuple(state.shape) for state in network.relax(torch.rand(3, 1, 28, 28)).states]
    [(3, 4, 12, 12), (3, 8, 4, 4), (3, 10)]

    Args:
        shape: The channels, height and width of an input, which may also come flattened.
        channels: Of each convolutional layer.
        sizes: The units in each dense layer. The last is the output.
        kernel_size: The side of each kernel.
        pool_size: The side of each pooling window.
        padding: The zeros that are added on each side of a convolution's input.
    """

    training_kernel = Kernel("training", CONTRASTS)

    def __init__(
        self,
        shape: Sequence[int],
        channels: Sequence[int],
        sizes: Sequence[int],
        *,
        kernel_size: int = 5,
        pool_size: int = 2,
        memristor: DeviceModel | str = "tbfe",
        programming: Programming | UpdateScheme | str = "accumulate",
        reading: Reading | None = None,
        max_weight: float | Sequence[float] | None = None,
        init_scale: float = 0.7,
        clip_output: bool = False,
        solver: Solver | None = None,
        padding: int = 0,
    ) -> None:
        super().__init__()
        if len(shape) != 3 or not channels or not sizes:
            raise InputError(
                "Give a shape of (channels, height, width), and at least one each of channels "
                "and sizes."
            )
        check_number("kernel_size", kernel_size, 1, whole=True)
        check_number("pool_size", pool_size, 1, whole=True)
        check_number("padding", padding, 0, kernel_size - 1, whole=True)
        self.padding = padding
        self.pool_size, self.clip_output, self.solver = pool_size, clip_output, solver or Solver()
        self.shapes = [tuple(shape)]
        for count in channels:
            check_number("A layer's channels", count, 1, 65_536, whole=True)
            sides = [
                (side + 2 * padding - kernel_size + 1) // pool_size for side in self.shapes[-1][1:]
            ]
            if min(sides) < 1:
                raise InputError(
                    f"Nothing is left of the image after convolution {len(self.shapes)}. "
                    "Use fewer layers of channels, a smaller kernel_size or pool_size, or padding."
                )
            self.shapes.append((count, *sides))
        self.shapes += [(size,) for size in sizes]

        limits = per_layer("max_weight", max_weight, len(self.shapes) - 1)
        self.layers = nn.ModuleList()
        for (below, above), limit in zip(pairwise(self.shapes), limits, strict=True):
            options: dict[str, Any] = {"memristor": memristor, "programming": programming}
            options |= {"reading": reading, "max_weight": limit, "init_scale": init_scale}
            self.layers.append(
                MemristiveConv2d(below[0], above[0], kernel_size, padding=padding, **options)
                if len(above) == 3
                else MemristiveLinear(math.prod(below), above[0], **options)
            )

    def energy(self, input: Tensor, synapses: Sequence[Tensor], states: Sequence[Tensor]) -> Tensor:
        """Returns each sample's energy, of shape (batch,)."""
        terms, synapses = [], synapses[: 2 * len(self.layers)]
        for (below, state), weight, bias in zip(
            pairwise([self._images(input), *states]), synapses[::2], synapses[1::2], strict=True
        ):
            if state.dim() == 2:
                field = functional.linear(below.flatten(1), weight, bias)
            else:
                field = self._pool(
                    functional.conv2d(below, _fast(weight), bias, padding=self.padding)
                )[0]
            terms.append((state * (state / 2 - field)).flatten(1).sum(1))
        return torch.stack(terms).sum(0)

    def initial_states(self, input: Tensor) -> list[Tensor]:
        return [_fast(input.new_zeros(len(input), *shape)) for shape in self.shapes[1:]]

    def settle(
        self,
        input: Tensor,
        synapses: Sequence[Tensor],
        solver: Solver,
        start: Sequence[Tensor] | None = None,
        target: Tensor | None = None,
        nudge: float = 0.0,
    ) -> Relaxation:
        if self._redefined():
            return super().settle(input, synapses, solver, start, target, nudge)
        input, solver = self._images(input), self.coarsened(solver)
        states = self.initial_states(input)
        for state, given in zip(states, start or (), strict=start is not None):
            flat = check_batch("A start state", given.flatten(1), state[0].numel(), len(input))
            state.copy_(flat.view(state.shape))
        if target is not None:
            target = check_batch("The target", target, self.shapes[-1][0], len(input)).to(input)
        if _KERNEL.serves([solver], input, *synapses, uses=self.features()):
            phase = target, nudge, self.dynamics(solver)
            steps, residual = native.relax(input, self._stack(synapses), states, *phase)
            return Relaxation(tuple(states), steps, residual, solver.report(residual))
        links = [
            _Link(self, number, weight, bias)
            for number, (weight, bias) in enumerate(zip(synapses[::2], synapses[1::2], strict=True))
        ]
        # A sweep starts at the end that is driven, and so carries a nudge to every layer at once.
        drive, dynamics, downwards = links[0].up(input), self.dynamics(solver), target is not None
        steps, residual = relax_layers(drive, links[1:], states, target, nudge, dynamics, downwards)
        return Relaxation(tuple(states), steps, residual, solver.report(residual))

    def train_natively(self, course: Course, nudged: Solver) -> Outcome:
        """Calls the kernel for each minibatch, which is enough work to hide the cost of a call."""
        target = check_batch("The target", course.target, self.shapes[-1][0], len(course.input))
        phases, done = (self.dynamics(self.solver), self.dynamics(nudged)), []
        parts = (each.split(course.batch_size) for each in (self._images(course.input), target))
        for images, goals, nudges in zip(*parts, course.nudges.tolist(), strict=True):
            stack = self._stack([t for a in self.layers for t in (a.crossbar.weight(), a.bias)])
            outcome, falls = native.contrast(images, stack, goals, nudges, *phases)
            done.append(outcome[:3])
            for number, (layer, (weight, bias)) in enumerate(zip(self.layers, falls, strict=True)):
                if scale := course.rates[number] / (len(images) * (nudges[0] - nudges[1])):
                    with naming(f"layers.{number}"):
                        layer.crossbar.program((scale * weight).reshape(layer.weight.shape))
                    layer.bias.add_(bias, alpha=scale)
        outputs, steps, residuals = zip(*done, strict=True)
        return Outcome(torch.cat(outputs), torch.cat(steps, 1), torch.cat(residuals, 1))

    def features(self) -> set[str]:
        """Returns what a kernel must support to relax it."""
        dense = sum(layer.weight.numel() for layer in self.layers if layer.weight.dim() == 2)
        used = {
            "analog reads in a convolution": any(layer.crossbar.analog for layer in self.layers),
            "torch's speed on dense layers this large": dense > _MOST_DENSE,
        }
        return {name for name, applies in used.items() if applies}

    def _stack(self, synapses: Sequence[Tensor]) -> native.Stack:
        """Returns the layers as the kernels take them."""
        weights, pools, paddings = [], [], []
        for weight, below in zip(synapses[::2], self.shapes, strict=False):
            dense = weight.dim() == 2
            weights.append(weight.view(len(weight), *(*below, 1, 1)[:3]) if dense else weight)
            pools.append(1 if dense else self.pool_size)
            paddings.append(0 if dense else self.padding)
        return native.Stack(weights, synapses[1::2], pools, paddings)

    def wiring(self) -> list[Wiring]:
        places = {
            layer.crossbar: math.prod(
                side + 2 * self.padding - size + 1
                for side, size in zip(below[1:], layer.weight.shape[2:], strict=False)
            )
            for layer, below in zip(self.layers, self.shapes, strict=False)
        }
        return [own._replace(vectors=places.get(own.crossbar, 1)) for own in super().wiring()]

    def _images(self, input: Tensor) -> Tensor:
        shape = self.shapes[0]
        if input.shape[1:] not in (shape, (math.prod(shape),)):
            wanted = ", ".join(map(str, shape))
            raise InputError(
                f"The input must have shape (batch, {wanted}), not {tuple(input.shape)}."
            )
        return _fast(input.reshape(-1, *shape).to(self.layers[0].weight.dtype))

    def _pool(self, field: Tensor) -> tuple[Tensor, Tensor]:
        return functional.max_pool2d(_fast(field), self.pool_size, return_indices=True)


def _fast(tensor: Tensor) -> Tensor:
    """Returns images with their channels last in memory, where torch's pooling is vectorised."""
    return tensor.to(memory_format=torch.channels_last) if tensor.dim() == 4 else tensor


class _Link:
    """One crossbar during one relaxation. It remembers which positions won the last pooling."""

    def __init__(
        self, network: ConvHopfieldNetwork, number: int, weight: Tensor, bias: Tensor
    ) -> None:
        self.network, self.below, self.bias = network, network.shapes[number], bias
        self.kernel, self.analog = weight.shape[2:], network.layers[number].crossbar.analog
        self.weight: Any = _fast(weight)
        if self.analog:
            self.weight = network.layers[number].crossbar.matrix(weight)
        self.padding = network.padding
        spans = zip(self.below[1:], self.kernel, strict=False)
        self.sides = [side + 2 * self.padding - size + 1 for side, size in spans]
        self.winners: Tensor | None = None

    def up(self, state: Tensor) -> Tensor:
        if not self.kernel:
            return state.flatten(1) @ self.weight.T + self.bias
        if self.analog:
            patches = functional.unfold(state, self.kernel, padding=self.padding).mT
            field = (patches @ self.weight.T + self.bias).mT.unflatten(2, self.sides)
        else:
            field = functional.conv2d(state, self.weight, self.bias, padding=self.padding)
        pooled, self.winners = self.network._pool(field)
        return pooled

    def down(self, state: Tensor, below: Tensor) -> Tensor:
        if not self.kernel:
            return (state @ self.weight).view(below.shape)
        if self.winners is None:
            if not state.any():
                return torch.zeros_like(below)
            self.up(below)
        assert self.winners is not None
        size = self.network.pool_size
        spread = functional.max_unpool2d(state, self.winners, size, output_size=self.sides)  # type: ignore[arg-type]
        if self.analog:
            patches = (spread.flatten(2).mT @ self.weight).mT
            return functional.fold(patches, self.below[1:], self.kernel, padding=self.padding)
        return functional.conv_transpose2d(spread, self.weight, padding=self.padding)
