"""Makes any optimizer train on the devices."""

from collections.abc import Mapping
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.optim import SGD, Optimizer

from memtorch_eqprop._errors import InputError, warn
from memtorch_eqprop.crossbar.gradient_products import refusal
from memtorch_eqprop.nn.module import MemristiveModule
from memtorch_eqprop.nn.watch import PulseWatch
from memtorch_eqprop.ops.reading import AVERAGED

AnyOptimizer = TypeVar("AnyOptimizer", bound=Optimizer)


def distinct_layers(model: nn.Module) -> dict[str, MemristiveModule]:
    """Returns the first layer for each distinct weight, by its name."""
    first: dict[Tensor, tuple[str, MemristiveModule]] = {}
    for name, module in model.named_modules():
        if isinstance(module, MemristiveModule):
            first.setdefault(module.weight, (name or type(module).__name__, module))
    return dict(first.values())


def tie_crossbars(model: nn.Module) -> None:
    """Gives the layers that share a `weight` the crossbar of the first of them."""
    crossbars: dict[Tensor, Any] = {}
    for layer in (m for m in model.modules() if isinstance(m, MemristiveModule)):
        if (first := crossbars.setdefault(layer.weight, layer.crossbar)) is not layer.crossbar:
            layer.crossbar = first


def in_situ(optimizer: AnyOptimizer, model: nn.Module) -> AnyOptimizer:
    """Returns the same optimizer, whose `step` now ends by sending pulses.

    Layers that share a `weight` share one crossbar from here on. A layer that is being trained and
    gets no pulse is reported in a warning.
    """
    tie_crossbars(model)
    layers = distinct_layers(model)
    if not layers:
        raise InputError("in_situ found no memristive layer in the model. Use convert.")
    _check_optimizer(optimizer, model, [layer.weight for layer in layers.values()])
    _refuse_averaging(model)
    require_plain_sgd(optimizer, layers)
    check_rates(rates_of(optimizer), layers)

    def write() -> None:
        trained = {weight for group in optimizer.param_groups for weight in group["params"]}
        failures = []
        for name, layer in layers.items():
            if layer.weight not in trained:
                layer.crossbar.ledger.forget_if_idle()
            else:
                try:
                    layer.write()
                except InputError as error:  # the other layers must not keep their NaN either
                    failures.append(type(error)(f"Layer '{name}': {error}"))
        if failures:
            raise failures[0]

    def write_after_step(*_: Any) -> None:
        try:
            watch.step(optimizer)
        finally:  # a warning may have been made an error
            write()

    def write_before_closures(
        _: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
        # L-BFGS moves the weights and evaluates the model several times within one step.
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        if closure is None:
            return None

        def on_devices() -> Any:
            write()
            return closure()

        return args[:1], kwargs | {"closure": on_devices}

    watch = PulseWatch(layers.items())
    optimizer.register_step_pre_hook(write_before_closures)
    optimizer.register_step_post_hook(write_after_step)
    return optimizer


def _check_optimizer(optimizer: Optimizer, model: nn.Module, weights: list[Tensor]) -> None:
    trained = {weight for group in optimizer.param_groups for weight in group["params"]}
    remedy = "Make the optimizer after convert, from the parameters of the model that it returned."
    if trained.isdisjoint(model.parameters()):
        raise InputError(f"The optimizer holds none of this model's parameters. {remedy}")
    if trained.isdisjoint(weights) and any(weight.requires_grad for weight in weights):
        warn(
            f"The optimizer holds no memristive weight, so it will send no pulse. {remedy} If that "
            "is meant, leave out in_situ.",
            stacklevel=3,
        )


def require_plain_sgd(optimizer: Optimizer, layers: Mapping[str, MemristiveModule]) -> None:
    """Refuses a torch optimizer whose steps a layer's scheme cannot send as outer products.

    An optimizer from elsewhere is not refused here. Each of its steps is checked instead.
    """
    if not type(optimizer).__module__.startswith("torch.optim"):
        return
    for group in optimizer.param_groups:
        extras = [key for key in ("momentum", "weight_decay") if group.get(key)]
        if isinstance(optimizer, SGD) and not extras:
            continue
        kind = f"SGD with {extras[0]}" if isinstance(optimizer, SGD) else type(optimizer).__name__
        trained = set(group["params"])
        for name, layer in layers.items():
            if (
                layer.crossbar.takes_products
                and layer.weight.requires_grad
                and layer.weight in trained
            ):
                raise InputError(
                    f"Layer '{name}': {refusal(layer.crossbar.scheme, f'a step of {kind}')}"
                )


def rates_of(optimizer: Optimizer) -> dict[Tensor, float]:
    groups = optimizer.param_groups
    return {p: float(group.get("lr") or 0) for group in groups for p in group["params"]}


def check_rates(rates: Mapping[Tensor, float], layers: Mapping[str, MemristiveModule]) -> None:
    for layer in layers.values():
        layer.check_rate(rates.get(layer.weight, 0))


def _refuse_averaging(model: nn.Module) -> None:
    """Refuses Lightning's weight-averaging callbacks before any training is wasted.

    Otherwise the error would come only when the average is first used. They are recognised by name,
    so that the layers need not import Lightning.
    """
    for callback in getattr(getattr(model, "_trainer", None), "callbacks", ()):
        if any(kind.__name__.endswith("WeightAveraging") for kind in type(callback).__mro__):
            raise InputError(f"Remove the {type(callback).__name__} callback. {AVERAGED}")
