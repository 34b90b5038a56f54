"""What is searched: a range or some options for each setting, or for one entry of a list."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import yaml
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.runs.parser import as_text
from memtorch_eqprop.sweeps.grid import split_values
from memtorch_eqprop.tasks.search import Point, Range


class Space(NamedTuple):
    """What a search may change.

    Attributes:
        ranges: The values that each key may take.
        starts: The points that are tried first.
        shortcut: A change that flatters any short run, such as leaving out augmentation. The last
            round tries it on the best point, and takes it only for a clear gain.
        own: The recipe's values of the keys, as far as they are known.
    """

    ranges: dict[str, BaseDistribution]
    starts: list[Point]
    shortcut: Point | None = None
    own: Point | None = None

    def settings(self, point: Point) -> Point:
        """Returns the values that a trial of the point runs with. Equal ones make the same run."""
        values = {
            key: _parsed(value) if isinstance(value, str) else _rounded(value)
            for key, value in point.items()
        }
        return (self.own or {}) | values


def as_distribution(allowed: Range | list[Any]) -> BaseDistribution:
    """Returns Optuna's form of what a task has stated."""
    if not isinstance(allowed, Range):
        return CategoricalDistribution(allowed)
    kind: Any = IntDistribution if allowed.whole else FloatDistribution
    return kind(allowed.low, allowed.high, log=allowed.low > 0)


def setting_of(key: str) -> str:
    return key.partition("[")[0]


def parse_range(specification: str) -> tuple[str, BaseDistribution]:
    """Returns the key and the range that KEY=LOW:HIGH or KEY=A,B,C describes.

    A range that spans a factor of ten or more is logarithmic.
    """
    key, _, text = (part.strip() for part in specification.partition("="))
    if re.fullmatch(r"[\w.]+(\[\d+\])?", key):
        if ":" not in text or text.startswith("{"):
            if len(options := split_values(text)) > 1:
                return key, CategoricalDistribution(options)
        elif ends := _ends(text):
            low, high = ends
            kind: Any = (
                IntDistribution
                if type(low) is type(high) is int and high > 1
                else FloatDistribution
            )
            return key, kind(low, high, log=0 < 10 * low <= high)
    raise InputError(
        f"Cannot read --search '{specification}'. Write KEY=LOW:HIGH for a range, or KEY=A,B,C."
    )


def _ends(text: str) -> tuple[float, float] | None:
    try:
        low, high = (int(end) if end.strip().isdecimal() else float(end) for end in text.split(":"))
    except ValueError:
        return None
    return (low, high) if -math.inf < low < high < math.inf else None


def _parsed(option: str) -> Any:
    try:
        return yaml.safe_load(option)
    except yaml.YAMLError:  # such as a file's name that starts with @
        return option


def _rounded(value: Any) -> Any:
    return float(f"{value:.3g}") if isinstance(value, float) else value


def as_flags(point: Point, lists: Mapping[str, list[Any]]) -> list[str]:
    """Returns the flags of `fit` for a point. `lists` fills in the list entries that it lacks."""
    values: dict[str, Any] = {}
    for key, value in point.items():
        value = _rounded(value)
        if (setting := setting_of(key)) == key:
            values[key] = value
        else:
            entry = yaml.safe_load(value) if isinstance(value, str) else value
            values.setdefault(setting, list(lists[setting]))[int(key[len(setting) + 1 : -1])] = (
                entry
            )
    return [f"--{key}={as_text(value)}" for key, value in values.items()]
