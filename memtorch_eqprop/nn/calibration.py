"""Chooses the ranges of a model's converters from data."""

import warnings
from collections.abc import Iterable
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.crossbar import tally
from memtorch_eqprop.crossbar.report import weight_arrays

MOST_BATCHES = 100
_KEPT = 20_000  # values of one signal


def calibrate(model: nn.Module, data: Tensor | Iterable[Any]) -> None:
    """Sets the range of each converter that has bits but no range, to minimise its squared error.

    `data` is one batch or an iterable of batches. A batch is a tensor of inputs, a list that starts
    with one, or a mapping of keyword arguments.
    """
    arrays = [
        c for c in weight_arrays(model).values() if c.reading.input_bits or c.reading.output_bits
    ]
    if not arrays:
        raise InputError(
            "There is no converter to calibrate. Give a Reading with input_bits or output_bits."
        )
    seen: dict[Any, tuple[list[Tensor], list[Tensor]]] = {c: ([], []) for c in arrays}
    meters = {m: m.clone() for c in weight_arrays(model).values() for m in (c.reads, c.read_energy)}
    for crossbar in arrays:
        crossbar.set_ranges(None, None)
        crossbar.sensor.observer = partial(_keep, seen[crossbar])
    try:
        with torch.no_grad(), tally.metering():
            for batch in _batches(data):
                model(**batch) if hasattr(batch, "keys") else model(batch)
    finally:
        for crossbar in arrays:
            crossbar.sensor.observer = None
        for meter, value in meters.items():
            meter.copy_(value)
    for crossbar, (inputs, outputs) in seen.items():
        r = crossbar.reading
        output = _best(outputs, r.output_bits)
        # The converter comes before any compensation of drift.
        output = output and output * crossbar.gain / float(crossbar.sensor.sensed(crossbar).gain)
        crossbar.set_ranges(_best(inputs, r.input_bits), output)
    for name, crossbar in weight_arrays(model).items():
        r = crossbar.reading
        if (r.input_bits and not r.input_range) or (r.output_bits and not r.output_range):
            warnings.warn(
                f"The calibration data gave '{name}' no signal, so its converters have no fixed "
                "range. Calibrate on data like that which the model will see.",
                stacklevel=3,
            )
            return


def _batches(data: Any) -> list[Any]:
    """Returns the input or the keyword arguments of each batch."""
    labelled = isinstance(data, tuple) and bool(data) and hasattr(data[0], "shape")
    labelled = labelled and len({tuple(getattr(part, "shape", ()))[1:] for part in data}) > 1
    batches = [data] if labelled or hasattr(data, "shape") or hasattr(data, "keys") else data
    if not isinstance(batches, Iterable) or isinstance(batches, str):
        batches = [batches]
    inputs = [
        b[0] if isinstance(b, list | tuple) and b else b for b in islice(batches, MOST_BATCHES)
    ]
    if not all(hasattr(batch, "shape") or hasattr(batch, "keys") for batch in inputs):
        raise InputError("calibration must be a tensor of inputs, or a loader of such batches.")
    if not (inputs := [batch for batch in inputs if 0 not in getattr(batch, "shape", ())]):
        raise InputError("The calibration data is empty. Give at least one batch.")
    return inputs


def _keep(lists: tuple[list[Tensor], list[Tensor]], side: int, signal: Tensor) -> None:
    values = signal.detach().flatten()
    if not values.isfinite().all():
        raise InputError("The calibration data gives NaN or infinity. Remove those values.")
    # A prime stride visits every unit.
    chosen = (
        torch.arange(min(len(values), _KEPT), device=values.device)
        * 1_000_003
        % max(len(values), 1)
    )
    lists[side].append(values[chosen].abs().float().cpu())
    if len(lists[side]) > 50:  # a recurrent layer is read in every step
        joined = torch.cat(lists[side])
        lists[side][:] = [joined[:: 1 + len(joined) // (25 * _KEPT)]]


def _best(signals: list[Tensor], bits: int | None) -> float | None:
    values = torch.cat(signals) if signals else torch.zeros(1)
    if not (bits and len(values) and (largest := float(values.max()))):
        return None
    levels, limits = 2 ** (bits - 1) - 1, [largest * 0.9**n for n in range(40)]

    def error(limit: float) -> float:
        converted = (values.clamp(max=limit) * (levels / limit)).round() * (limit / levels)
        return float((converted - values).square().sum())

    return min(limits, key=error)
