"""What each counted event costs. The defaults and their sources are in prices.yaml."""

import dataclasses
import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from memtorch_eqprop._errors import InputError, check_choice, check_format, check_number
from memtorch_eqprop._files import read_yaml, tidy_fields

FORMAT = 1
FILE = Path(__file__).with_suffix(".yaml")


@dataclass(frozen=True, kw_only=True)
class Prices:
    """The price of each event in the circuits around an array. --prices FILE sets any of them.

    Args:
        output_conversion: Joules for one conversion of 8 bits. Each further bit doubles it.
        input_conversion: Joules for each bit of one input.
        conversion_time: Seconds that the converters add to a read of an array.
        operation: Joules for one digital multiplication and addition.
        access: Joules to fetch and store one digital value of a synapse.
        line_drive: Joules to charge one row or column once.
        operations_per_second: Of the digital controller.
        bits: Of a converter for which the reading gives none.
        read_voltage: Of the largest input, unless the reading gives one.
        activity: The mean square of an input, as a share of the largest.
    """

    output_conversion: float
    input_conversion: float
    conversion_time: float
    operation: float
    access: float
    line_drive: float
    operations_per_second: float
    bits: int
    read_voltage: float
    activity: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_number(name, value, 0, 10**30, positive=name == "operations_per_second")
        check_number("bits", self.bits, 1, 24, whole=True)
        check_number("activity", self.activity, 0, 1)


PricesLike = Prices | Mapping[str, Any] | str | os.PathLike[str] | None


def as_prices(value: PricesLike) -> Prices:
    """Returns `Prices` from an instance, a file or some fields. The others keep their defaults."""
    if isinstance(value, Prices):
        return value
    if isinstance(value, str | os.PathLike):
        fields = _read(Path(value).expanduser())
        try:
            return as_prices(fields)
        except InputError as error:
            raise InputError(f"{value}: {error}") from None
    if not isinstance(value, Mapping | None):
        raise InputError(f"prices must be a file or a dict of its fields, not {value!r}.")
    for name in value or {}:
        check_choice("price", name, vars(_defaults()))
    return dataclasses.replace(_defaults(), **(value or {}))


@functools.cache
def _defaults() -> Prices:
    return Prices(**_read(FILE))


def _read(path: Path) -> dict[str, Any]:
    fields = tidy_fields(read_yaml(path), path)
    check_format(str(path), fields.pop("format", FORMAT), FORMAT)
    return fields
