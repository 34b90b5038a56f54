"""A series in time, whose later part is held out."""

from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop.data.channels import ChannelData

LENGTH, HORIZON = 10_000, 84  # for Mackey-Glass. The horizon is that of Jaeger and Haas 2004.
FEWEST = 20  # the fewest forecasts that training needs


class Series(NamedTuple):
    values: Tensor  # (steps, channels), in the series' own units
    validation: int  # the step at which the validation part starts
    test: int


def mackey_glass(length: int, delay: int = 17) -> np.ndarray:
    """Returns the Mackey-Glass series, with one value for each unit of time.

    It follows dx/dt = 0.2 y / (1 + y^10) - 0.1 x, where y is the value of x `delay` earlier.
    """
    fine, skipped = 10, 500
    x = [1.2] * (delay * fine + 1)
    for n in range((skipped + length) * fine):  # by the trapezoid rule
        inflow = sum(0.1 * y / (1 + y**10) for y in x[n : n + 2])
        x.append((x[-1] * (fine - 0.05) + inflow) / (fine + 0.05))
    return np.array(x[-length * fine :: fine])


class SeriesData(ChannelData):
    """The Mackey-Glass series, or your own. It is split in time: training, validation, test.

    Args:
        path: A table with a row for each step and a column for each channel.
        horizon: How many steps ahead to forecast; null for 84 on Mackey-Glass, and else 1.
        validation_share: The share of the steps that comes before the test.
        test_share: The share at the end.
        channels: The only columns to take as channels; empty for all numbers but the times.
        ignore: Columns to leave out. Times that are named here are not checked.
        sheet: The workbook's sheet to read.
        decimal: The decimal mark, where the file leaves it open.
        header: Whether the first row names the columns; null to go by its cells.
    """

    def __init__(
        self,
        path: str | None = None,
        horizon: int | None = None,
        validation_share: float = 0.2,
        test_share: float = 0.2,
        channels: tuple[str, ...] = (),
        ignore: tuple[str, ...] = (),
        sheet: str | None = None,
        decimal: Literal["point", "comma"] | None = None,
        header: bool | None = None,
    ) -> None:
        super().__init__(path, channels, ignore, sheet, decimal, header)
        self.shares = validation_share, test_share
        self.horizon = (HORIZON if path is None else 1) if horizon is None else horizon
        check_number("data.horizon", self.horizon, 1, whole=True)
        check_number("data.validation_share", validation_share, high=0.9, positive=True)
        check_number("data.test_share", test_share, high=0.9, positive=True)

    @cached_property
    def block(self) -> Series:
        columns = mackey_glass(LENGTH)[None] if self.path is None else self.read_channels()
        steps = columns.shape[1]
        held_out = [max(round(share * steps), 2) for share in self.shares]
        return Series(torch.from_numpy(columns.T), steps - sum(held_out), steps - held_out[1])

    def transfer_batch_to_device(self, batch: Any, *_: Any, **__: Any) -> Any:
        """Returns the batch as it is, in float64 on the CPU, where the task subtracts its mean."""
        return batch

    @property
    def outputs(self) -> int:
        return self.block.values.shape[1]

    def setup(self, stage: str) -> None:
        values, end, _ = self.block
        if stage != "predict" and end < self.horizon + FEWEST:
            raise InputError(
                f"{self.path or 'The series'} leaves {max(end, 0)} steps for training, and needs "
                f"{self.horizon + FEWEST}. Give more, or lower data.horizon or the shares."
            )
        if stage == "fit" and not (moves := values[:end].diff(dim=0).any(0)).all():
            name = self.layout["channels"][int(moves.int().argmin())]
            raise InputError(
                f"The channel '{name}' of {self.path} never changes in the part for training. "
                "Remove it, or name it in --data.ignore."
            )
