"""The optimizers that tasks give Lightning, which counts their steps for limits and checkpoints."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from torch import nn
from torch.optim import SGD, Optimizer

MakeOptimizer = Callable[[Any], Optimizer]


class Schedule(NamedTuple):
    """The learning rate of each layer, which is multiplied by `decay` after each epoch."""

    layers: Sequence[nn.Module | Sequence[nn.Parameter]]
    rates: Sequence[float]
    decay: float = 1.0

    def optimizer(self, make: MakeOptimizer | None = None) -> Optimizer:
        """Returns an optimizer with a parameter group for each layer.

        By default it is SGD at `rates`. An optimizer that `make` builds has its own rate instead.
        """
        groups: list[dict[str, Any]] = [{"params": list(_of(layer))} for layer in self.layers]
        if make:
            return make(groups)
        return SGD([group | {"lr": rate} for group, rate in zip(groups, self.rates, strict=True)])


def _of(layer: nn.Module | Sequence[nn.Parameter]) -> Iterable[nn.Parameter]:
    return layer.parameters() if isinstance(layer, nn.Module) else layer


class StepCounter(Optimizer):
    """An optimizer without parameters, so that Lightning can count the steps of any rule."""

    def __init__(self) -> None:
        super().__init__([{"params": []}], {})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return None if closure is None else closure()
