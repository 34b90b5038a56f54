"""Periodic signals for a reservoir to generate."""

import math
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, check_choice, check_number
from memtorch_eqprop.data.channels import ChannelData

# The amplitudes of the first harmonics, for each column.
_MIXES = {
    "sine": [[1]],
    "four-sines": [[1, 1 / 2, 1 / 6, 1 / 3]],
    "two-mixes": [[1, 1 / 2, 1 / 6, 1 / 3], [1 / 2, 1, 1 / 3, 1 / 6]],
}


class Waves(NamedTuple):
    values: Tensor  # one period in the signal's own units, (patterns, steps, outputs)
    periods: int  # how many periods of each pattern an epoch trains on


class WaveData(ChannelData):
    """One period of a signal. Training, validation and test differ in how the network is run.

    Args:
        wave: sine, four-sines, triangle, square, or two-mixes, which has two columns.
        path: A CSV file with one period of your own signal instead, a column per channel.
        switch: Whether the columns are patterns that an input chooses between, or simultaneous.
        period: The steps that a period is stretched to.
        periods: How many of each pattern an epoch trains on.
        channels: The only columns to take as channels; empty for all numbers but the times.
        ignore: Columns to leave out. Times that are named here are not checked.
        sheet: The workbook's sheet to read.
        decimal: The decimal mark, where the file leaves it open.
        header: Whether the first row names the columns; null to go by its cells.
    """

    def __init__(
        self,
        wave: Literal["sine", "four-sines", "triangle", "square", "two-mixes"] = "four-sines",
        path: str | None = None,
        switch: bool = False,
        period: int = 600,
        periods: int = 4,
        channels: tuple[str, ...] = (),
        ignore: tuple[str, ...] = (),
        sheet: str | None = None,
        decimal: Literal["point", "comma"] | None = None,
        header: bool | None = None,
    ) -> None:
        super().__init__(path, channels, ignore, sheet, decimal, header)
        check_choice("data.wave", wave, (*_MIXES, "triangle", "square"))
        check_number("data.period", period, 4, 1_000_000, whole=True)
        check_number("data.periods", periods, 1, 10_000_000 // period, whole=True)
        self.wave, self.switch, self.period, self.periods = wave, switch, period, periods

    @cached_property
    def block(self) -> Waves:
        phase = np.arange(self.period) / self.period
        if self.path is not None:
            columns = self.read_channels()
            if len(columns) > 1 and not self.channels and (np.diff(columns) > 0).all(1).any():
                raise InputError(
                    f"A column of {self.path} only rises, like time. Name it in --data.ignore, or "
                    "name all the channels in --data.channels."
                )
            known = np.arange(columns.shape[1]) / columns.shape[1]
            columns = np.array([np.interp(phase, known, column, period=1) for column in columns])
            if not np.ptp(columns, axis=1).all():
                raise InputError(f"{self.path} has a column that never changes. Remove it.")
        elif self.wave in _MIXES:
            mixes = np.array(_MIXES[self.wave])
            columns = mixes @ np.sin(2 * math.pi * np.outer(np.arange(mixes.shape[1]) + 1, phase))
        elif self.wave == "triangle":
            columns = 1 - 4 * np.abs((phase[None] + 0.25) % 1 - 0.5)
        else:
            columns = np.where(phase[None] < 0.5, 1.0, -1.0)
        values = torch.from_numpy(columns)
        return Waves(values[:, :, None] if self.switch else values.T[None], self.periods)

    @property
    def patterns(self) -> int:
        return self.block.values.shape[0]

    @property
    def outputs(self) -> int:
        return self.block.values.shape[2]
