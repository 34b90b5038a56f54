"""What is searched: a range or some options for each setting, or for one entry of a list."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import as_value
from memtorch_eqprop.runs.parser import as_text
from memtorch_eqprop.sweeps.grid import split_values
from memtorch_eqprop.tasks.arguments import plain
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
            key: as_value(value) if isinstance(value, str) else _rounded(value)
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


def ranges_in(search: Mapping[str, Any] | Sequence[str] | str) -> dict[str, BaseDistribution]:
    """Returns the ranges in texts for `parse_range`, or in {key: (low, high) or [options]}."""
    if not isinstance(search, Mapping):
        return dict(map(parse_range, [search] if isinstance(search, str) else search))
    ranges: dict[str, BaseDistribution] = {}
    for key, allowed in search.items():
        if isinstance(allowed, list) and len(allowed) > 1:
            ranges[key] = CategoricalDistribution([as_text(plain(each)) for each in allowed])
        elif isinstance(allowed, tuple) and (ends := _ends(":".join(map(str, allowed)))):
            ranges[key] = _between(*ends)
        else:
            raise InputError(
                f"Cannot search {key} over {allowed!r}. Give (low, high), or a list of options."
            )
    return ranges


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
            return key, _between(*ends)
    raise InputError(
        f"Cannot read --search '{specification}'. Write KEY=LOW:HIGH for a range, or KEY=A,B,C."
    )


def _between(low: float, high: float) -> BaseDistribution:
    whole = type(low) is type(high) is int and high > 1
    kind: Any = IntDistribution if whole else FloatDistribution
    return kind(low, high, log=0 < 10 * low <= high)


def _ends(text: str) -> tuple[float, float] | None:
    try:
        low, high = (int(end) if end.strip().isdecimal() else float(end) for end in text.split(":"))
    except ValueError:
        return None
    return (low, high) if -math.inf < low < high < math.inf else None


def _rounded(value: Any) -> Any:
    return float(f"{value:.3g}") if isinstance(value, float) else value


def as_changes(point: Point, lists: Mapping[str, list[Any]]) -> dict[str, Any]:
    """Returns a point's value for each setting. `lists` fills in the list entries that it lacks."""
    values: dict[str, Any] = {}
    for key, value in point.items():
        if (setting := setting_of(key)) == key:
            values[key] = _rounded(value)
        else:
            entries = values.setdefault(setting, list(lists[setting]))
            entry = as_value(value) if isinstance(value, str) else _rounded(value)
            entries[int(key[len(setting) + 1 : -1])] = entry
    return values


def as_flags(changes: Mapping[str, Any]) -> list[str]:
    return [f"--{key}={as_text(value)}" for key, value in changes.items()]
