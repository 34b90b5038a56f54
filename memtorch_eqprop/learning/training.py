"""The training loop: a rule, a loss and an optimizer, on many minibatches."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed
from torch.optim import SGD, Optimizer

from memtorch_eqprop._errors import InputError, NotFiniteError, check_number
from memtorch_eqprop.crossbar import Crossbar
from memtorch_eqprop.crossbar.programming.write import NOT_FINITE
from memtorch_eqprop.learning import fused
from memtorch_eqprop.learning.losses import Loss, squared_error
from memtorch_eqprop.learning.rule import Requests, Rule, dense
from memtorch_eqprop.nn.module import MemristiveModule, naming
from memtorch_eqprop.nn.optim import (
    check_rates,
    distinct_layers,
    rates_of,
    require_plain_sgd,
    tie_crossbars,
)
from memtorch_eqprop.nn.products import concatenated
from memtorch_eqprop.ops.settings import Products
from memtorch_eqprop.ops.torch_internals import has_step_hooks
from memtorch_eqprop.ops.waiting import if_true, postponed_checks, postponing

Rates = Mapping[Tensor, float]  # of plain SGD, by parameter


class Trained(NamedTuple):
    """Each sample's output, steps and residual in the free phase, from before its own update."""

    output: Tensor
    steps: Tensor
    residual: Tensor


@torch.no_grad()
def train(
    rule: Rule,
    input: Tensor,
    target: Tensor,
    *,
    batch_size: int,
    optimizer: Optimizer | Rates,
    loss: Loss = squared_error,
    start: Tensor | None = None,
    shared: bool = False,
) -> Trained:
    """Descends the mean loss of each minibatch with one write, and returns the free phases.

    Plain SGD on the squared error of a built-in network is one call of a fused kernel.

    Args:
        rule: It gives the gradients of its network.
        input, target: With a row for each sample, in the order of training.
        batch_size: Samples per write.
        optimizer: Any of torch's, or the rate of plain SGD for each parameter.
        loss: Gives each sample's loss, from the outputs and the targets.
        start: The states that a single-layer network starts from.
        shared: Whether all processes got these same arguments. Each then relaxes its part of a
            minibatch, and all send the same pulses for the whole.
    """
    check_number("batch_size", batch_size, 1, whole=True)
    rates = _plain_rates(optimizer)
    known = rates_of(optimizer) if isinstance(optimizer, Optimizer) else optimizer
    layers = distinct_layers(rule.network)
    if isinstance(optimizer, Optimizer):
        require_plain_sgd(optimizer, layers)
    check_rates(known, layers)
    for layer in layers.values():
        layer.write()
    if done := fused.train(rule, input, target, batch_size, rates, loss, start, shared):
        return Trained(done.output, done.steps[0], done.residual[0])

    tie_crossbars(rule.network)
    # The hook of `in_situ` must look at the weights, to tell whether they have been written.
    hooked = isinstance(optimizer, Optimizer) and has_step_hooks(optimizer)
    with nullcontext() if hooked else postponed_checks(input.device), rule.on_a_mean_loss():
        return _loop(rule, input, target, batch_size, rates or optimizer, loss, start, shared)


def _loop(
    rule: Rule,
    input: Tensor,
    target: Tensor,
    batch_size: int,
    optimizer: Optimizer | Rates,
    loss: Loss,
    start: Tensor | None,
    shared: bool,
) -> Trained:
    """Trains in plain torch. This is the general path, which defines what the kernels do."""
    layers = distinct_layers(rule.network)
    known = rates_of(optimizer) if isinstance(optimizer, Optimizer) else optimizer
    parameters = [p for p in rule.parameters() if p.requires_grad and p in known]
    rank, ranks = (distributed.get_rank(), distributed.get_world_size()) if shared else (0, 1)
    arrays = [layer.crossbar for layer in layers.values()]
    meters = [crossbar.read_energy for crossbar in arrays]
    for meter in meters if rank else ():
        meter.zero_()  # so that the sum counts the earlier reads once
    like = next(rule.parameters())
    output, steps, residual = (like.new_zeros(s) for s in (target.shape, len(input), len(input)))

    for batch in torch.arange(len(input), device=input.device).split(batch_size):
        own = batch[rank::ranks]
        # An idle process goes through the motions, off the meter, to keep its counters in step.
        rows, metered = (own, []) if len(own) else (batch[:1], [m.clone() for m in meters])
        before = [crossbar.tally.clone() for crossbar in arrays] if shared else []
        for crossbar in arrays:
            crossbar.ledger.entries.clear()
        requests: Requests = {}
        with torch.enable_grad(), rule.returning(requests if known is optimizer else None):
            free = rule(input[rows], None if start is None else [start[rows]])
            error = _error(loss, free, target[rows])
        if len(own):
            assert rule.free_phase is not None
            output[own], residual[own] = free.detach(), rule.free_phase.residual
            steps[own] = rule.free_phase.steps.to(steps)
        found = (
            torch.autograd.grad(free, parameters, error, allow_unused=True) if parameters else ()
        )
        gradients = _gathered(dict(zip(parameters, found, strict=True)), requests, layers)
        for meter, energy in zip(meters, metered, strict=False):
            meter.copy_(energy)
        if shared:
            _share(arrays, before, gradients, len(own) / len(batch))
        _step(optimizer, layers, gradients)

    if shared:
        output, steps, residual = _summed([output, steps, residual])
        for meter, total in zip(meters, _summed(meters), strict=True):
            meter.copy_(total)
    return Trained(output, steps.long(), residual)


def _gathered(
    gradients: dict[Tensor, Any], requests: Requests, layers: Mapping[str, MemristiveModule]
) -> dict[Tensor, Tensor | Products]:
    """Returns each parameter's gradient."""
    for layer in layers.values():
        if (weight := layer.weight) in requests and weight in gradients:
            products = concatenated(requests[weight])
            if gradients[weight] is None:
                gradients[weight] = products
            else:  # the weight is also used outside the rule
                layer.crossbar.ledger.entries.append(products)
                gradients[weight] = gradients[weight] + dense(products, weight)
    return {p: torch.zeros_like(p) if found is None else found for p, found in gradients.items()}


def _share(
    arrays: Sequence[Crossbar], before: Sequence[Tensor], gradients: dict[Tensor, Any], share: float
) -> None:
    """Gives each process what all have counted since `before`, and the gradients of all."""

    def of_all(own: Sequence[Products]) -> list[Products]:
        parts: list[list[Products]] = [[] for _ in range(distributed.get_world_size())]
        distributed.all_gather_object(parts, [products.times(share) for products in own])
        return [products for part in parts for products in part]

    own = [(c.tally - old) * (share > 0) for c, old in zip(arrays, before, strict=True)]
    for crossbar, old, total in zip(arrays, before, _summed(own), strict=True):
        crossbar.tally.copy_(old + total)
        if crossbar.takes_products:
            crossbar.ledger.entries = of_all(crossbar.ledger.entries)
    tensors = {p: g * share for p, g in gradients.items() if isinstance(g, Tensor)}
    gradients |= {p: concatenated(of_all([g])) for p, g in gradients.items() if p not in tensors}
    gradients |= zip(tensors, _summed([*tensors.values()]), strict=True)


def _plain_rates(optimizer: Optimizer | Rates) -> Rates | None:
    """Returns the rates, if the optimizer is SGD with nothing added."""
    if not isinstance(optimizer, Optimizer):
        return optimizer
    groups, extras = optimizer.param_groups, ("momentum", "weight_decay", "maximize")
    hooked = has_step_hooks(optimizer)
    if type(optimizer) is not SGD or hooked or any(g[key] for g in groups for key in extras):
        return None
    return rates_of(optimizer)


def _error(loss: Loss, output: Tensor, target: Tensor) -> Tensor:
    """Returns the gradient of the mean loss with respect to the output."""
    if target.shape != output.shape:
        raise InputError(
            f"Each target must have the output's shape {tuple(output.shape[1:])}, not "
            f"{tuple(target.shape[1:])}."
        )
    leaf = output.detach().requires_grad_()
    return torch.autograd.grad(loss(leaf, target).sum(), leaf)[0] / len(leaf)


def _step(
    optimizer: Any, layers: Mapping[str, MemristiveModule], gradients: dict[Tensor, Any]
) -> None:
    if any(map(postponing, gradients)):
        gradients |= _finite_or_zero(layers, gradients)
    if isinstance(optimizer, Optimizer):
        for parameter, gradient in gradients.items():
            parameter.grad = gradient
        optimizer.step()
        optimizer.zero_grad()
        for name, layer in layers.items():
            if layer.weight in gradients:
                with naming(name):
                    layer.write()
        return
    # Requested directly, a small change is not rounded away in the parameter.
    gradients = {p: gradient for p, gradient in gradients.items() if optimizer[p]}
    for name, layer in layers.items():
        if (own := gradients.pop(layer.weight, None)) is not None:
            factor = -optimizer[layer.weight]
            change = own.times(factor) if isinstance(own, Products) else factor * own
            with naming(name):
                layer.crossbar.program(change)
            layer.refresh()
    for parameter, gradient in gradients.items():
        parameter.sub_(gradient, alpha=optimizer[parameter])


def _finite_or_zero(
    layers: Mapping[str, MemristiveModule], gradients: dict[Tensor, Any]
) -> dict[Tensor, Tensor]:
    """Returns the gradients, with zeros in place of any that holds NaN or infinity.

    This does not wait for the GPU. The error is raised when `postponed_checks` ends.
    """

    def refuse(name: str) -> None:
        raise NotFiniteError(f"Layer '{name}': {NOT_FINITE}")

    finite = {p: g.sum().isfinite() for p, g in gradients.items() if isinstance(g, Tensor)}
    for name, layer in layers.items():
        if layer.weight in finite:
            if_true(~finite[layer.weight], partial(refuse, name))
    return {p: gradients[p].where(sound, 0) for p, sound in finite.items()}


def _summed(tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Returns each tensor's sum over the processes. All of them travel in one message."""
    if not tensors:
        return ()
    flat = torch.cat([tensor.flatten() for tensor in tensors])
    distributed.all_reduce(flat)
    parts = flat.split([tensor.numel() for tensor in tensors])
    return tuple(part.view(t.shape) for part, t in zip(parts, tensors, strict=True))
