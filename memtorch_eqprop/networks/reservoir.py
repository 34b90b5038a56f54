"""The chaotic recurrent network of Deng et al. 2015, eqs. 1-3."""

import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop._settings import number
from memtorch_eqprop.crossbar import Crossbar, Programming, Reading, UpdateScheme
from memtorch_eqprop.crossbar.array import parts_of
from memtorch_eqprop.crossbar.cost import counters
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.networks.base import check_batch, report_bypassed
from memtorch_eqprop.networks.recurrent import MAX_UNITS
from memtorch_eqprop.nn.checkpoint_replay import replayable
from memtorch_eqprop.nn.module import MemristiveModule
from memtorch_eqprop.nn.settings import Configured
from memtorch_eqprop.ops.arrays import takes_arrays
from memtorch_eqprop.ops.features import EXACT_ARRAYS, MASK
from memtorch_eqprop.ops.kernels import Kernel, has_kernel
from memtorch_eqprop.ops.library import native
from memtorch_eqprop.ops.reference.force import run_reservoir
from memtorch_eqprop.ops.settings import Flow, numbers

_KERNEL = Kernel("the reservoir", EXACT_ARRAYS | {MASK})


class Activity(NamedTuple):
    """What a reservoir did.

    Attributes:
        output: Of shape (steps, outputs). Each is read before its step's input acts.
        state: Where it ended.
        conductances: G+ - G- of the watched synapses after each step, in siemens.
    """

    output: Tensor
    state: Tensor
    conductances: Tensor


@has_kernel
class Reservoir(Configured):
    """tau dx/dt = -x + gain W tanh(x) + W_in input, and output = W_out tanh(x), by Euler steps.

    All three matrices sit on crossbars: `recurrent`, `into` and `readout`. `Force` trains it.

    >>> Reservoir(50, outputs=2)(steps=100).output.shape
    torch.Size([100, 2])

    Args:
        units: The number of neurons.
        inputs: The number of inputs. Their weights are fixed, and uniform within +-1.
        outputs: The number of readouts, whose weights start at zero.
        gain: Above 1, the untrained network is chaotic.
        density: The share of the recurrent synapses that exist.
        step_size: The length of a step, in time constants.
        feedback: Whether the outputs also enter as inputs, as in Sussillo and Abbott's first form.
        memristor: A device model, a preset's name or a device file.
        programming: A `Programming`, a policy's name or an `UpdateScheme`.
        reading: Converters, tiles and the like; none by default.
        max_weight: The largest recurrent or readout weight that a nominal pair holds. The default
            is six deviations of the initial recurrent weights, 6 / sqrt(density units).
        init_scale: A factor on the initial recurrent weights.
        input_scale: A factor on the weights of the inputs.

    Attributes:
        state: Where learning has left x, and where a run starts by default.
    """

    adjustable: ClassVar = {"gain": number(0, 1000), "step_size": number(high=1, positive=True)}
    state: Tensor

    def __init__(
        self,
        units: int,
        *,
        inputs: int = 0,
        outputs: int = 1,
        gain: float = 1.5,
        density: float = 1.0,
        step_size: float = 0.1,
        feedback: bool = False,
        memristor: DeviceModel | str = "feox-fine",
        programming: Programming | UpdateScheme | str = "accumulate",
        reading: Reading | None = None,
        max_weight: float | None = None,
        init_scale: float = 1.0,
        input_scale: float = 1.0,
    ) -> None:
        super().__init__()
        check_number("units", units, 1, MAX_UNITS, whole=True)
        check_number("inputs", inputs, 0, MAX_UNITS, whole=True)
        check_number("The number of outputs (each needs a unit)", outputs, 1, units, whole=True)
        check_number("density", density, high=1, positive=True)
        check_number("init_scale", init_scale, 0, 1000)
        check_number("input_scale", input_scale, high=1000, positive=True)
        self.units, self.inputs, self.outputs = units, inputs, outputs
        self.gain, self.step_size, self.feedback = gain, step_size, feedback
        deviation = 1 / math.sqrt(density * units)
        limit = 6 * deviation if max_weight is None else max_weight

        def on_devices(
            weight: Tensor, limit: float, mask: Tensor | None = None
        ) -> MemristiveModule:
            return MemristiveModule(
                Crossbar(weight, memristor, programming, reading, max_weight=limit, mask=mask)
            )

        mask = torch.rand(units, units, device="cpu") < density if density < 1 else None
        if mask is not None and not mask.any():
            raise InputError(f"A density of {density:g} leaves no synapse. Raise it.")
        self.recurrent = on_devices(init_scale * deviation * torch.randn(units, units), limit, mask)
        self.readout = on_devices(torch.zeros(outputs, units), limit)
        sources = inputs + outputs * feedback
        into = input_scale * (2 * torch.rand(units, sources) - 1)
        self.into = on_devices(into, input_scale) if sources else None
        self.register_buffer("state", 0.5 * torch.randn(units))
        self.requires_grad_(False)

    @takes_arrays
    def forward(
        self, input: Tensor | None = None, *, steps: int | None = None, start: Tensor | None = None
    ) -> Activity:
        """Runs the network without learning or changing its state, and returns its `Activity`.

        Give `input`, of shape (steps, inputs), or just `steps`.

        With a batch of series (batch, steps, inputs) or of starts (batch, units), each result has
        that dimension first.
        """
        return Activity(*self._run(input, steps, start, False))

    @takes_arrays
    def states(
        self, input: Tensor | None = None, *, steps: int | None = None, start: Tensor | None = None
    ) -> Tensor:
        """Runs like `forward`, and returns x after each step, of shape ([batch,] steps, units)."""
        return self._run(input, steps, start, True)[0]

    def _run(
        self, input: Tensor | None, steps: int | None, start: Tensor | None, keeps: bool
    ) -> Sequence[Tensor]:
        if input is None and steps is None:
            raise InputError("Give a Reservoir its input, or a number of steps.")
        inputs = list(input) if input is not None and input.dim() == 3 else None
        start = start[0] if inputs and start is not None and start.shape[:-1] == (1,) else start
        starts = list(start) if start is not None and start.dim() == 2 else None
        if inputs is None and starts is None:
            input = self.check_input(input, steps)
            like = self.recurrent.crossbar.g_pos
            states = like.new_empty(len(input), self.units) if keeps else None
            with replayable(self, input):
                activity = self.advance(input, start, states=states)[0]
            return activity if states is None else [states]
        counts = {len(batch) for batch in (inputs, starts) if batch is not None}
        if len(counts) > 1 or not (count := min(counts)):
            raise InputError("A batch needs at least one series, and one start or one for each.")
        series = zip(inputs or [input] * count, starts or [start] * count, strict=True)
        runs = [self._run(each, steps, first, keeps) for each, first in series]
        return [torch.stack(parts) for parts in zip(*runs, strict=True)]

    def check_input(self, input: Tensor | None, steps: int | None) -> Tensor:
        """Returns the checked input, of shape (steps, inputs), or zeros if there is none."""
        if input is None:
            check_number("steps", steps, 0, 10**9, whole=True)
            input = self.state.new_zeros(steps or 0, self.inputs)
        if not check_batch("The input", input, self.inputs, steps).isfinite().all():
            raise InputError("The reservoir's input holds NaN or infinity. Remove those values.")
        return input

    @torch.no_grad()
    def advance(
        self,
        input: Tensor,
        start: Tensor | None,
        target: Tensor | None = None,
        inverse: Tensor | None = None,
        watched: Tensor | None = None,
        noise: float = 0.0,
        every: int = 1,
        seed: int = 0,
        clock: int = 0,
        readout_only: bool = False,
        guide: float = 0.0,
        wanted: Tensor | None = None,
        states: Tensor | None = None,
    ) -> tuple[Activity, bool]:
        """Runs one sequence, and returns its `Activity` and whether every request was finite.

        `forward` and `Force` both call this. `run_reservoir` describes the arguments.
        """
        recurrent, readout = self.recurrent.crossbar, self.readout.crossbar
        like = recurrent.g_pos
        for layer in filter(None, (self.recurrent, self.readout, self.into)):
            layer.report_unsent()
            report_bypassed(layer)
        start = self.state if start is None else start
        state = check_batch("The start, as a row,", start[None], self.units)[0].to(like, copy=True)
        into = None if self.into is None else self.into.crossbar
        target = None if target is None else target.to(like).contiguous()
        watched = like.new_zeros(0).long() if watched is None else watched.to(like.device)
        flow = Flow(self.gain, self.step_size, self.feedback, noise, every, readout_only, guide)
        given, rest = (
            (input.to(like).contiguous(), target, state, inverse),
            (seed, clock, wanted, states),
        )
        if len(input) and _KERNEL.serves(parts_of(self), state, like):
            weight = into.weight() if into else state.new_zeros(self.units, 0)
            present = None if recurrent.mask is None else recurrent.mask.to(like)
            arrays = *recurrent.state().arguments(), *readout.state().arguments()
            output, trace, writes = native.run_reservoir(
                *given, weight, present, watched, *arrays, numbers(flow), *rest
            )
            finite = bool(writes >= 0)
            for crossbar in [readout] if readout_only else [readout, recurrent]:
                crossbar.wrote(abs(int(writes)))
        else:
            output, trace, finite = run_reservoir(
                *given, into, watched, recurrent, readout, flow, *rest
            )
        for layer in filter(None, (self.recurrent, self.readout, self.into)):
            again = layer is self.readout and self.feedback and target is not None  # after a write
            counters.count_reads(
                layer.crossbar, len(input) * (1 + again), learning=target is not None
            )
        counters.count_inferences(recurrent, len(input))
        return Activity(output, state, trace), finite

    def extra_repr(self) -> str:
        return f"units={self.units}, inputs={self.inputs}, outputs={self.outputs}"
