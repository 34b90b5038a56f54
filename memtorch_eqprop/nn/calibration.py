"""Chooses the ranges of a model's converters from data."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from memtorch_eqprop._errors import InputError, warn
from memtorch_eqprop.calls.meanings import calls
from memtorch_eqprop.crossbar.cost.counters import uncounted
from memtorch_eqprop.crossbar.cost.usage import weight_arrays

_DROPPED_BITS = 18  # of a float32; the rest number its bin, of which an octave has 32
_BINS = 1 << 31 - _DROPPED_BITS
_CHUNK = 1 << 20  # values binned at a time


def calibrate(model: nn.Module, data: Any) -> None:
    """Sets the range of each converter that has bits but no range, to minimise its squared error.

    `data` is one batch or an iterable of them, as `calls.meanings` reads it.
    """
    seen = {
        crossbar: (_Histogram(), _Histogram())
        for crossbar in weight_arrays(model).values()
        if crossbar.reading.input_bits or crossbar.reading.output_bits
    }
    if not seen:
        raise InputError(
            "There is no converter to calibrate. Give a Reading with input_bits or output_bits."
        )
    for crossbar in seen:
        crossbar.set_ranges(None, None)
    with uncounted(model):
        for call in calls(model, data, "The calibration data", uncounted):
            try:  # only this call is observed, and not those that find what a batch means
                for crossbar, sides in seen.items():
                    crossbar.read_path.observer = partial(_observe, sides)
                model(*call.args, **call.kwargs)
            finally:
                for crossbar in seen:
                    crossbar.read_path.observer = None
    for crossbar, (inputs, outputs) in seen.items():
        r = crossbar.reading
        output = outputs.best_range(r.output_bits)
        # The converter comes before any compensation of drift.
        output = output and output * crossbar.gain / float(crossbar.read_path.sensed(crossbar).gain)
        crossbar.set_ranges(inputs.best_range(r.input_bits), output)
    for name, crossbar in weight_arrays(model).items():
        r = crossbar.reading
        silent = r.output_bits and not r.output_range and crossbar.weight().any()
        if silent or (r.input_bits and not r.input_range):
            warn(
                f"The calibration data gave '{name}' no signal, so its converters have no fixed "
                "range. Calibrate on data like that which the model will see.",
                stacklevel=3,
            )
            return


class _Histogram:
    """The sizes of all the values that have entered one converter, in a fixed amount of memory.

    Attributes:
        moments: Of shape (3, bins): the count, the sum and the sum of squares in each bin.
    """

    def __init__(self) -> None:
        self.moments = torch.zeros(3, _BINS, dtype=torch.float64, device="cpu")
        self.largest = 0.0

    def add(self, signal: Tensor) -> None:
        for chunk in signal.detach().flatten().split(_CHUNK):
            sizes = chunk.abs().float().cpu()
            if not sizes.isfinite().all():
                raise InputError("The calibration data gives NaN or infinity. Remove those values.")
            bins, sizes = sizes.view(torch.int32) >> _DROPPED_BITS, sizes.double()
            for power, moment in enumerate(self.moments):
                moment += bins.bincount(sizes**power, _BINS)
            if len(sizes):
                self.largest = max(self.largest, float(sizes.max()))

    def best_range(self, bits: int | None) -> float | None:
        """Returns the range with the least squared error, or None without bits or a signal."""
        if not (bits and self.largest):
            return None
        count, total, squares = self.moments[:, self.moments[0] > 0]
        mean = total / count
        variance = (squares / count - mean**2).relu()

        def error(limit: float) -> float:
            step = limit / (2 ** (bits - 1) - 1)
            each = ((mean.clamp(max=limit) / step).round() * step - mean) ** 2 + variance
            # Values that are spread over a step or more have the error of uniform rounding.
            spread = (mean < limit) & (variance > step**2 / 48)
            return float(count @ each.masked_fill(spread, step**2 / 12))

        return min((self.largest * 0.9**n for n in range(40)), key=error)


def _observe(sides: tuple[_Histogram, _Histogram], side: int, signal: Tensor) -> None:
    sides[side].add(signal)
