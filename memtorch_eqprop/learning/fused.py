"""Chooses and calls the native kernels that stand in for the loop in training.py."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.crossbar.array import parts_of
from memtorch_eqprop.crossbar.cost import counters
from memtorch_eqprop.learning.losses import Loss, squared_error
from memtorch_eqprop.networks import ConvHopfieldNetwork, HopfieldNetwork, ResistiveNetwork
from memtorch_eqprop.networks.base import check_batch
from memtorch_eqprop.networks.recurrent import RecurrentNetwork
from memtorch_eqprop.nn.module import MemristiveModule, naming
from memtorch_eqprop.ops import features
from memtorch_eqprop.ops.convolutional import contrast
from memtorch_eqprop.ops.hopfield import train_eqprop
from memtorch_eqprop.ops.kernels import Kernel
from memtorch_eqprop.ops.recurrent import descend
from memtorch_eqprop.ops.resistive import train_resistive
from memtorch_eqprop.ops.settings import Form

Result = tuple[Tensor, Tensor, Tensor]
_NOT_FINITE = (
    "asked for a change of NaN or infinity, which was not sent. Check the inputs, or lower"
)


def choose(
    rule: Any,
    input: Tensor,
    target: Tensor,
    rates: Mapping[Tensor, float] | None,
    loss: Loss,
    start: Tensor | None,
    shared: bool,
) -> Callable[[int], Result] | None:
    """Returns the kernel for these arguments of `train`, or None if the general loop must run.

    The kernel takes the batch size, and returns each sample's free output, steps and residual.
    """
    network = rule.network
    layers = [m for m in network.modules() if isinstance(m, MemristiveModule)]
    own = [{(rates or {}).get(p, 0) * p.requires_grad for p in a.parameters()} for a in layers]
    kernel, run = next((k for kind, k in _KERNELS.items() if isinstance(network, kind)), _NONE)
    recurrent = run is _recurrent
    uses = {
        "optimizers other than plain SGD": rates is None,
        "losses other than the squared error": loss is not squared_error,
        "minibatches that several processes share": shared,
        "different rates for a weight and its bias": any(len(r) > 1 for r in own),
        f"this {type(rule).__name__}": recurrent and not rule.has_recurrent_kernel,
        "schemes of different kinds": len(
            {(type(a.crossbar.scheme), a.crossbar.takes_products) for a in layers}
        )
        > 1,
        "layers that share their weights": len({a.crossbar for a in layers}) < len(layers),
        "start states": start is not None,
    }
    like, parts = next(rule.parameters()), [*parts_of(rule), network.solver]
    if not (len(input) and kernel.serves(parts, like, uses=filter(uses.get, uses))):
        return None
    arguments = rule, input, target.to(like.dtype), [min(rate) for rate in own]
    return partial(run, *arguments, **({"start": start} if recurrent else {}))


def _layered(rule: Any, input: Tensor, target: Tensor, rates: list[float], size: int) -> Result:
    """Trains a `HopfieldNetwork` in one native call."""
    network = rule.network
    free = network.coarsened(network.solver)
    input = network.check("The input", input, 0)
    target = network.check("The target", target, -1, len(input))
    nudges = rule._nudges(-(-len(input) // size))
    arrays, phases = (
        [layer.crossbar for layer in network.layers],
        3 if rule.estimator == "centred" else 2,
    )
    readings = [c.reading.settings(c.gain * c.memristor.read_noise) for c in arrays]
    output, residual, steps, joules, failed = train_eqprop(
        input,
        target,
        nudges,
        size,
        [crossbar.state() for crossbar in arrays],
        [layer.bias for layer in network.layers],
        rates,
        rule.estimator == "centred",
        network.dynamics(free),
        network.dynamics(network.coarsened(rule._nudged_solver())),
        readings if any(crossbar.analog for crossbar in arrays) else [],
        [int(crossbar.reads) for crossbar in arrays],
    )
    for crossbar, energy in zip(arrays, joules, strict=True):
        if crossbar.analog:
            crossbar.reads += phases * len(nudges)
            crossbar.read_energy += energy
    _conclude(rule, rates, len(nudges), steps, failed)
    free.report(residual)
    return output, steps[0], residual


def _resistive(rule: Any, input: Tensor, target: Tensor, rates: list[float], size: int) -> Result:
    """Trains a `ResistiveNetwork` in one native call. The kernel works in volts and siemens."""
    network, unit = rule.network, rule.network.state_unit
    network._check_voltage(sources := network.sources(input))
    check_batch("The target", target, network.sizes[-1], len(input))
    nudges, arrays = rule._nudges(-(-len(input) // size)), [a.crossbar for a in network.layers]
    output, residual, steps, watts, failed = train_resistive(
        sources,
        target * unit,
        nudges,
        size,
        [crossbar.state() for crossbar in arrays],
        [rate / network.energy_unit for rate in rates],
        rule.estimator == "centred",
        network.dynamics(network.solver),
        network.dynamics(rule._nudged_solver()),
        network.layers[-1].load if network.nudging == "current" else 0,
        bool(arrays[0].reading.voltage),
    )
    for crossbar, total in zip(arrays, watts, strict=True):
        crossbar.read_energy += crossbar.reading.duration * total
    _conclude(rule, rates, len(nudges), steps, failed)
    network.solver.report(residual := residual / unit)
    return output / unit, steps[0], residual


def _convolutional(
    rule: Any, input: Tensor, target: Tensor, rates: list[float], size: int
) -> Result:
    """Trains a `ConvHopfieldNetwork` with one native call for each minibatch.

    A minibatch is enough work to make the cost of a call negligible.
    """
    network, centred = rule.network, rule.estimator == "centred"
    check_batch("The target", target, network.shapes[-1][0], len(input))
    phases = [network.dynamics(solver) for solver in (network.solver, rule._nudged_solver())]
    nudges, results = rule._nudges(-(-len(input) // size)).tolist(), []
    batches = zip(network._images(input).split(size), target.split(size), nudges, strict=True)
    try:
        for images, goals, nudge in batches:
            synapses = [
                t for layer in network.layers for t in (layer.crossbar.weight(), layer.bias)
            ]
            *free, falls = contrast(
                images, network._stack(synapses), goals, nudge, centred, *phases
            )
            results.append(free)
            for number, (layer, (weight, bias)) in enumerate(
                zip(network.layers, falls, strict=True)
            ):
                scale = rates[number] / (len(images) * nudge * (1 + centred))
                if layer.weight.requires_grad:
                    with naming(f"layers.{number}"):
                        layer.crossbar.program((scale * weight).reshape(layer.weight.shape))
                    layer.bias.add_(bias, alpha=scale)
    finally:
        for layer in network.layers:
            layer.refresh()
    outputs, residuals, steps = zip(*results, strict=True)
    _count(rule, all_steps := torch.cat(steps, 1), 2 + centred)
    network.solver.report(residual := torch.cat(residuals))
    return torch.cat(outputs), all_steps[0], residual


def _conclude(rule: Any, rates: list[float], writes: int, steps: Tensor, failed: int) -> None:
    """Counts a kernel's writes and reads, and refreshes the layers' weights.

    It raises an error if `failed` is the number of a layer, whose request was not finite.
    """
    for layer, rate in zip(rule.network.layers, rates, strict=True):
        if layer.weight.requires_grad and (rate or not layer.crossbar.takes_products):
            layer.crossbar.wrote(writes)
        layer.refresh()
    _count(rule, steps, 3 if rule.estimator == "centred" else 2)
    if failed >= 0:
        raise InputError(f"Layer 'layers.{failed}' {_NOT_FINITE} the learning rate or the nudge.")


def _count(rule: Any, steps: Tensor, phases: int) -> None:
    """Counts reads and products. `steps` (2, samples) has the free phase first, then the others."""
    samples = steps.shape[1]
    counters.count_phases(rule.network.wiring(), phases * samples, steps.sum(), learning=True)
    rule.count_requests(samples)


def _recurrent(
    rule: Any, input: Tensor, target: Tensor, rates: list[float], size: int, start: Tensor | None
) -> Result:
    """Trains a network with a single recurrent layer in one native call."""
    network, layer, solver = rule.network, rule.network.layer, rule.network.solver
    input = check_batch("The input", input, network.units).to(target.dtype)
    phases = network.form == Form.KURAMOTO
    check_batch("The target", target, network.units * (2 if phases else 1), len(input))
    start = network.initial(input) if start is None else start.to(input)
    if phases:
        input, target = target.chunk(2, 1)
    state = start.clone(memory_format=torch.contiguous_format)
    steps, residual, second_residual, finite = descend(
        network.form,
        input,
        target,
        state,
        size,
        layer.crossbar.state(),
        layer.crossbar.present(),
        layer.crossbar.symmetric,
        layer.bias,
        rates[0],
        getattr(rule, "nudge", 0.0),
        getattr(rule, "max_gain", 0.0),
        solver.settling,
    )
    layer.crossbar.wrote(-(-len(input) // size))
    _count(rule, steps, 2)
    layer.refresh()
    if not finite:
        raise InputError(f"Layer 'layer' {_NOT_FINITE} the learning rate or step_size.")
    if not hasattr(rule, "report_left_out"):
        solver.report(second_residual)
    elif not solver.settled(residual.maximum(second_residual)).all():
        rule.report_left_out()
    solver.report(residual)
    return network.states(state)[-1], steps[0], residual


_SWEEPS = features.EXACT_ARRAYS | features.SWEEPS
_STACKS = _SWEEPS | features.METER | {features.TRAINS}
_KERNELS: dict[type, tuple[Kernel, Any]] = {
    HopfieldNetwork: (
        Kernel("training", _STACKS | features.EULER | features.CONVERTERS | {features.NOISE}),
        _layered,
    ),
    ResistiveNetwork: (Kernel("training", _STACKS), _resistive),
    ConvHopfieldNetwork: (Kernel("training", _SWEEPS), _convolutional),
    RecurrentNetwork: (
        Kernel(
            "training",
            _SWEEPS | features.EULER | {features.MASK, features.SYMMETRY, "start states"},
        ),
        _recurrent,
    ),
}
_NONE: tuple[Kernel, Any] = Kernel("training", _STACKS), None
