"""What a task says of the settings that `tune` should search."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import nn

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop.crossbar import Crossbar
from memtorch_eqprop.nn.module import MemristiveModule

Point = dict[str, Any]  # values by key; "model.max_weight[1]" is one entry of a list


class Range(NamedTuple):
    """Numbers that are searched on a logarithmic scale, or on a linear one if they reach 0."""

    low: float
    high: float
    whole: bool = False


@dataclass
class Search:
    """The search space of a run, which `Task.configure_search` fills in.

    A key is the name of a flag, such as model.rate.

    Attributes:
        arguments: The task's arguments in this run.
        first_batch: Returns the first batch of the training data.
        optimizer_rate: The rate of the optimizer that --optimizer has chosen, if it has.
        ranges: A `Range` or a list of options, for each key.
        starts: The points that are tried first. The first holds the run's own values.
        lists: The values in use of the settings that can have one for each layer.
        rates: The keys of the learning rates, which are lowered for a run longer than the trials.
    """

    arguments: Mapping[str, Any]
    first_batch: Callable[[], Any]
    optimizer_rate: float | None = None
    ranges: dict[str, Range | list[Any]] = field(default_factory=dict)
    starts: list[Point] = field(default_factory=lambda: [{}])
    lists: dict[str, list[Any]] = field(default_factory=dict)
    rates: list[str] = field(default_factory=list)

    def between(self, key: str, low: float, high: float, whole: bool = False) -> None:
        """Searches from `low` to `high`. With `whole`, it takes only whole numbers."""
        check_number(f"The lower end of {key}", low, whole=whole)
        check_number(f"The upper end of {key}", high, low, whole=whole)
        self._add(key, Range(low, high, whole), self.value_of(key))

    def among(self, key: str, options: Iterable[Any]) -> None:
        """Searches these options."""
        if not (options := list(options)):
            raise InputError(f"The search for {key} has no options. Give it some.")
        self._add(key, options, self.value_of(key))

    def around(
        self, key: str, *values: float, down: float, up: float, most: float = math.inf
    ) -> None:
        """Searches from the least value / `down` to the greatest * `up`, but not beyond `most`.

        The first value is the run's own, and by default the only one. A setting of zero stays.
        """
        values = values or (self.value_of(key),)
        if values[0]:
            check_number(key, values[0], positive=True)
            high = max(min(max(values) * up, most), *values)
            self._add(key, Range(min(values) / down, high), values[0])

    def near(self, **factors: float) -> None:
        """Searches each of these arguments of the task, from its value / factor to * factor."""
        for name, factor in factors.items():
            self.around(f"model.{name}", down=factor, up=factor)

    def value_of(self, key: str) -> Any:
        """Returns the run's value of one of the task's arguments or their fields, or None."""
        value: Any = {"model": self.arguments}
        for name in key.split("."):
            value = value.get("init_args", value).get(name) if isinstance(value, Mapping) else None
        return value

    def _add(self, key: str, allowed: Range | list[Any], own: Any) -> None:
        self.ranges[key] = allowed
        if own is not None:
            self.starts[0][key] = own


def layer_arrays(model: nn.Module) -> list[Crossbar]:
    """Returns each layer's crossbar, and not those that an update scheme owns."""
    return [module.crossbar for module in model.modules() if isinstance(module, MemristiveModule)]


def narrowing(crossbar: Crossbar) -> float:
    """Returns what the usual range of weights should be multiplied by on this device.

    The error of a write or a read is a share of the range, so a rough device needs a narrow one.
    """
    model = crossbar.memristor
    if model.ideal:
        return 1.0
    # Pulse trains round each term at random, so they gain from fine steps on any device.
    return min(
        max(math.sqrt(0.02 / model.usual_error), 0.5), 0.7 if crossbar.takes_products else 2.5
    )
