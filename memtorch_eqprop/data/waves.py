"""Periodic signals for a reservoir to generate."""

import math
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, check_choice, check_number
from memtorch_eqprop.data.blocks import OneBlockData
from memtorch_eqprop.formats.tables.numeric import read_table

# The amplitudes of the first harmonics, for each column.
_MIXES = {
    "sine": [[1]],
    "four-sines": [[1, 1 / 2, 1 / 6, 1 / 3]],
    "two-mixes": [[1, 1 / 2, 1 / 6, 1 / 3], [1 / 2, 1, 1 / 3, 1 / 6]],
}


class Waves(NamedTuple):
    values: Tensor  # one period in the signal's own units, (patterns, steps, outputs)
    periods: int  # how many periods of each pattern an epoch trains on


class WaveData(OneBlockData):
    """One period of a signal. Training, validation and test differ in how the network is run.

    Args:
        wave: sine, four-sines, triangle, square, or two-mixes, which has two columns.
        path: A CSV file with one period of your own signal instead, a column per channel. A first
            column of evenly spaced times is left out.
        switch: Whether the columns are patterns that an input chooses between, or simultaneous.
        period: The steps that a period is stretched to.
        periods: How many of each pattern an epoch trains on.
    """

    def __init__(
        self,
        wave: Literal["sine", "four-sines", "triangle", "square", "two-mixes"] = "four-sines",
        path: str | None = None,
        switch: bool = False,
        period: int = 600,
        periods: int = 4,
    ) -> None:
        super().__init__()
        check_choice("data.wave", wave, (*_MIXES, "triangle", "square"))
        check_number("data.period", period, 4, 1_000_000, whole=True)
        check_number("data.periods", periods, 1, 10_000_000 // period, whole=True)
        self.wave, self.path, self.switch, self.period, self.periods = (
            wave,
            path,
            switch,
            period,
            periods,
        )

    @cached_property
    def block(self) -> Waves:
        phase = np.arange(self.period) / self.period
        if self.path is not None:
            columns = read_columns(Path(self.path).expanduser())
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


def read_columns(path: Path, periodic: bool = True) -> np.ndarray:
    """Returns a table's values, of shape (channels, steps), without a first column of times."""
    table = read_table(path)
    columns = table if len(table) == 1 else table.T
    if columns.shape[1] < 4:
        raise InputError(f"{path} has {columns.shape[1]} samples. Give at least 4, one to a line.")
    if periodic and (np.diff(columns[1:]) > 0).all(1).any():
        raise InputError(
            f"A later column of {path} only rises, like time. Put it first, or remove it."
        )
    gaps = np.diff(columns[0])
    even = np.abs(gaps).max() <= (1.5 if periodic else 1.1) * np.abs(gaps).min()
    if len(columns) > 1 and (gaps > 0).all():
        if not even:
            raise InputError(
                f"The times in the first column of {path} are uneven. Resample it."
                + " If that column is a channel, put step numbers before it." * (not periodic)
            )
        return columns[1:]
    if len(columns) > 1 and not periodic and even and (gaps < 0).all():
        raise InputError(f"The times in the first column of {path} fall. Put the earliest first.")
    return columns
