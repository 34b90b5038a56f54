"""The pulse curves of device models."""

import dataclasses
import math
from collections.abc import Mapping

import torch
from matplotlib.figure import Figure
from torch import Tensor

from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.devices.model import draw_pairs
from memtorch_eqprop.ops.random import Draws, fork


def ramps(model: DeviceModel) -> Tensor:
    """Returns one device's conductance, from the bottom, as single pulses take it up and down."""
    up, down = (round(model.steps / (1 + way * getattr(model, "asymmetry", 0))) for way in (1, -1))
    devices, index = draw_pairs(model, 0, torch.tensor([0])), torch.tensor([[0], [1]])
    course = [devices.low]
    for number, sign in enumerate([1] * up + [-1] * down):
        count = torch.full_like(devices.low, sign)
        moved = model.pulse(course[-1].clone(), count, devices, Draws(fork(0, number), index))
        course.append(moved.clamp(devices.low, devices.high))
    return torch.stack(course)[:, 0, 0]


def pulse_curves(models: Mapping[str, DeviceModel]) -> Figure:
    rows, columns = math.ceil(len(models) / 4), min(len(models), 4)
    size = max(2.75 * columns, 7), max(0.5 + 2.3 * rows, 3.6)
    figure = Figure(figsize=size, layout="constrained")
    for number, (name, model) in enumerate(models.items(), 1):
        axes = figure.add_subplot(rows, columns, number)
        noises = (name for name in ("cycle_noise", "range_noise") if hasattr(model, name))
        quiet = dataclasses.replace(model, **dict.fromkeys(noises, 0.0))  # type: ignore[arg-type]
        axes.plot(1e6 * ramps(model).numpy(), ".", color="C1", ms=3, label="With its noise")
        axes.plot(1e6 * ramps(quiet).numpy(), color="C0", lw=1.2, label="Without noise")
        axes.set_title(name)
    figure.supxlabel("Pulses: up the range, and then down")
    figure.supylabel("Conductance (µS)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure
