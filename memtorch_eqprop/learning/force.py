"""Recursive least squares, and FORCE learning with it (Deng et al. 2015, eqs. 4-6)."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, NotFiniteError, check_number, warn
from memtorch_eqprop._settings import anything, number
from memtorch_eqprop.crossbar.array import parts_of
from memtorch_eqprop.crossbar.cost import counters
from memtorch_eqprop.networks import Reservoir
from memtorch_eqprop.networks.base import check_batch, report_bypassed
from memtorch_eqprop.networks.reservoir import Activity
from memtorch_eqprop.nn import MemristiveLinear
from memtorch_eqprop.nn.module import MemristiveModule
from memtorch_eqprop.nn.settings import Configured
from memtorch_eqprop.ops.arrays import takes_arrays
from memtorch_eqprop.ops.features import EXACT_ARRAYS
from memtorch_eqprop.ops.kernels import Kernel
from memtorch_eqprop.ops.library import native
from memtorch_eqprop.ops.random import new_seed
from memtorch_eqprop.ops.reference.force import regress

_KERNEL = Kernel("least squares", EXACT_ARRAYS)


class _LeastSquares(Configured):
    inverse_correlation: Tensor

    def __init__(self, readout: MemristiveModule, alpha: float) -> None:
        super().__init__()
        check_number("alpha", alpha, 1e-12, 1e12)
        like = readout.crossbar.g_pos
        self.register_buffer("inverse_correlation", torch.eye(like.shape[1]).to(like) / alpha)

    def _prepare(self, readout: MemristiveModule, **given: Tensor) -> None:
        readout.report_unsent()
        report_bypassed(readout)
        if self.inverse_correlation.dtype != readout.crossbar.g_pos.dtype:
            raise InputError("Least squares needs float32 or float64. Call .float() on the rule.")
        for name, tensor in given.items():
            if not tensor.isfinite().all():
                raise InputError(
                    f"The {name} for layer 'readout' holds NaN or infinity. Remove it."
                )

    def _finish(self, finite: bool, *layers: MemristiveModule) -> None:
        for layer in layers:
            layer.refresh()
        if not finite:
            raise NotFiniteError(
                "Layer 'readout' asked for a change of NaN or infinity, which was not sent. "
                "Scale the data down, or raise alpha."
            )


class RecursiveLeastSquares(_LeastSquares):
    """Fits a layer to one sample at a time, with a write for each.

    From zero weights on ideal devices, the result is ridge regression with the penalty `alpha`.

    >>> rule = RecursiveLeastSquares(MemristiveLinear(8, 1, bias=False))
    >>> rule.learn(torch.randn(100, 8), torch.randn(100, 1)).shape
    torch.Size([100, 1])

    Attributes:
        inverse_correlation: The paper's P, which starts as I / alpha.
    """

    def __init__(self, readout: MemristiveLinear, *, alpha: float = 1.0) -> None:
        super().__init__(readout, alpha)
        readout.require_plain()
        self.readout = readout

    @torch.no_grad()
    @takes_arrays
    def learn(self, features: Tensor, target: Tensor) -> Tensor:
        """Trains on `features` (samples, inputs) and `target` (samples, outputs).

        Returns the outputs, shaped like the target, each from before its own write.
        """
        layer, inverse = self.readout, self.inverse_correlation
        self._prepare(layer, features=features, target=target)
        features = check_batch("The features", features, layer.in_features).to(inverse)
        target = check_batch("The target", target, layer.out_features, len(features)).to(inverse)
        if _KERNEL.serves(parts_of(layer), features, target, inverse):
            rows = features.contiguous(), target.contiguous()
            output, writes = native.regress(*rows, inverse, *layer.crossbar.state().arguments())
            layer.crossbar.wrote(abs(int(writes)))
            finite = bool(writes >= 0)
        else:
            output, finite = regress(features, target, inverse, layer.crossbar)
        self._finish(finite, layer)
        counters.count_reads(layer.crossbar, len(features), learning=True)
        counters.count_products(layer.crossbar, len(features))
        return output


class Force(_LeastSquares):
    """Keeps a reservoir's output on target by least squares, until it stays there by itself.

    Each neuron's incoming weights get the same request as a readout: neuron i that of readout
    i * outputs // units. If the reservoir has feedback, only the readout learns.

    >>> force = Force(Reservoir(100))
    >>> force.learn(torch.linspace(0, 30, 600).sin()[:, None]).output.shape
    torch.Size([600, 1])

    Args:
        network: What to train.
        alpha: P starts as I / alpha. Smaller values learn faster, and can diverge.
        every: Steps from one write to the next.
        noise: The deviation of what is added to each state in each step of learning.
        readout_only: Whether the recurrent weights stay fixed, as in an echo state network.

    Attributes:
        inverse_correlation: The paper's P.
    """

    adjustable: ClassVar = {
        "every": number(1, 10**9, whole=True),
        "noise": number(0, 1000),
        "readout_only": anything,
    }
    seed: Tensor
    clock: Tensor

    def __init__(
        self,
        network: Reservoir,
        *,
        alpha: float = 1.0,
        every: int = 2,
        noise: float = 0.0,
        readout_only: bool = False,
    ) -> None:
        super().__init__(network.readout, alpha)
        self.network, self.every, self.noise = network, every, noise
        self.readout_only = readout_only
        self.register_buffer("seed", new_seed())
        self.register_buffer("clock", torch.tensor(0))

    @takes_arrays
    def learn(
        self,
        target: Tensor,
        input: Tensor | None = None,
        *,
        start: Tensor | None = None,
        watch: Sequence[int] = (),
    ) -> Activity:
        """Trains through a whole sequence, and returns the network's `Activity`.

        The network's state is left where the sequence ended.

        Args:
            target: Of shape (steps, outputs).
            input: Of shape (steps, inputs), if there are any.
            start: The state to begin from, if not the network's own.
            watch: Flat indices of synapses to record, in the first of the `learners`.
        """
        network = self.network
        if input is None and network.inputs:
            warn(
                f"The reservoir has {network.inputs} input(s), which stay at zero since learn got "
                "none. Give it an input, or zeros if that is meant.",
                stacklevel=3,
            )
        self._prepare(network.readout, target=check_batch("The target", target, network.outputs))
        if start is not None:
            check_batch("The start, as a row,", start[None], network.units)
        layers, input = self.learners(), network.check_input(input, len(target))
        for index in watch:
            check_number("A watched index", index, 0, layers[0].weight.numel() - 1, whole=True)
        activity, finite = network.advance(
            input,
            start,
            target,
            inverse=self.inverse_correlation,
            watched=torch.tensor(watch, dtype=torch.int64),
            noise=self.noise,
            every=self.every,
            seed=int(self.seed),
            clock=int(self.clock),
            readout_only=len(layers) == 1,
            **self._guidance(target, input, start),
        )
        self._finish(finite, *layers)
        writes = len(range(-int(self.clock) % self.every, len(target), self.every))
        for layer in layers:
            counters.count_products(layer.crossbar, writes)
        self.clock += len(target)
        network.state.copy_(activity.state)
        return activity

    def learners(self) -> list[MemristiveModule]:
        """Returns the layers that it writes to."""
        network = self.network
        fixed = network.feedback or self.readout_only
        return [network.readout] if fixed else [network.recurrent, network.readout]

    def _guidance(self, target: Tensor, input: Tensor, start: Tensor | None) -> dict[str, Any]:
        """Returns more arguments for `Reservoir.advance`, if each neuron has its own error."""
        return {}
