"""Figures that several tasks draw."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator
from torch import Tensor, nn

from memtorch_eqprop.crossbar.cost.usage import crossbars, survey


def by_epoch(curves: Mapping[str, Mapping[int, float]], label: str, scale: float = 1) -> Figure:
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        marker = "." if len(curve) < 60 else ""
        axes.plot(list(curve), [scale * y for y in curve.values()], marker=marker, label=name)
    axes.set(xlabel="Epoch", ylabel=label, ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def patterns(rows: Mapping[str, Tensor], shape: tuple[int, ...]) -> Figure:
    """Returns a figure with a row of pictures for each name, from flat patterns within +-1."""
    height, width = shape
    sheets = {name: flat.cpu().float().view(-1, height, width) for name, flat in rows.items()}
    count = len(next(iter(sheets.values())))
    # Patterns that are a single line go below each other, and the names side by side.
    size = (2.4 * len(rows), 0.5 + 0.3 * count) if height == 1 else (12, 0.85 * len(rows))
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(*((1, len(rows)) if height == 1 else (len(rows), 1)), squeeze=False)
    for axes, (name, sheet) in zip(grid.flat, sheets.items(), strict=True):
        gap = (0, 0, 0, 1) if height == 1 else (0, 1 + width // 8)
        spaced = nn.functional.pad(sheet, gap, value=float("nan"))
        image = spaced.flatten(0, 1) if height == 1 else spaced.transpose(0, 1).flatten(1)
        axes.imshow(image.numpy(), cmap="Blues", vmin=-1.4, vmax=1, interpolation="nearest")
        axes.set(xticks=[], yticks=[], frame_on=False)
        if height == 1:
            axes.set_title(name)
        else:
            axes.set_ylabel(name, rotation=0, ha="right", va="center")
    return figure


def confusion(counts: Tensor, labels: Sequence[str]) -> Figure:
    figure = Figure(figsize=(5.5, 5), layout="constrained")
    axes = figure.subplots()
    axes.imshow(counts.log1p().numpy(), cmap="Blues")
    axes.set(xlabel="Predicted", ylabel="True")
    if len(labels) <= 30:
        slant = 90 * (max(map(len, labels)) > 2)
        axes.set_xticks(range(len(labels)), labels, parse_math=False, rotation=slant)
        axes.set_yticks(range(len(labels)), labels, parse_math=False)
        for row, column in counts.nonzero().tolist():
            count = int(counts[row, column])
            colour = "white" if count**1.5 > counts.max() else "black"
            axes.text(column, row, str(count), ha="center", va="center", color=colour, size=8)
    return figure


def conductances(model: nn.Module) -> Figure:
    found = crossbars(model)
    figure = Figure(figsize=(4.5 * len(found), 3.4), layout="constrained")
    row = figure.subplots(1, len(found), squeeze=False)[0]
    for axes, (name, crossbar) in zip(row, found.items(), strict=True):
        g, saturated = survey(crossbar)
        labels = ["G+", "G-"] if crossbar.paired else ["G"]
        axes.hist(list(g.cpu() * 1e6), bins=64, histtype="step", label=labels, log=True)
        title = f"{name.rpartition('network.')[2]}: {saturated:.2%} saturated"
        axes.set(xlabel="Conductance (µS)", ylabel="Devices sampled", title=title)
        axes.legend()
        _plain_labels(axes.yaxis)
    return figure


def _plain_labels(axis: Axis) -> None:
    """Labels a logarithmic axis with plain numbers.

    Typesetting powers of ten would take longer than drawing the rest of the figure.
    """
    axis.set_major_formatter("{x:,.10g}")
    axis.set_minor_locator(NullLocator())


def wear(model: nn.Module) -> Figure:
    """Returns a plot of the share of each array's devices that have had at least n pulses."""
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, crossbar in crossbars(model).items():
        pulses = crossbar.members()[1][: 1 + crossbar.paired, ..., crossbar.present()].cpu()
        counts, devices = pulses.unique(return_counts=True)
        if not counts.any():
            continue
        at_least = devices.flip(0).cumsum(0).flip(0) / pulses.numel()
        label = f"{name.rpartition('network.')[2]}: at most {int(counts[-1]):,}"
        (line,) = axes.step(counts, at_least, where="pre", label=label)
        axes.plot(counts[-1], at_least[-1], "o", color=line.get_color())
        if endurance := crossbar.memristor.endurance:
            axes.axvline(endurance, color="grey", linestyle=":")
            axes.set_title("The dotted line is the median endurance")
    axes.set(xlabel="Pulses", ylabel="Share of devices with at least so many", yscale="log")
    axes.set_xscale("symlog", linthresh=1)
    axes.set_xlim(left=0)
    _plain_labels(axes.xaxis)
    _plain_labels(axes.yaxis)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def against_age(ages: Mapping[str, float], scores: np.ndarray, label: str) -> Figure:
    """Returns a plot of `scores`, which has a row for each chip and a column for each age."""
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes, seconds, mean = figure.subplots(), list(ages.values()), scores.mean(0)
    axes.plot(seconds, mean, "C0o-", label="Mean")
    if len(scores) > 1:
        spread = scores.std(0, ddof=1)
        axes.fill_between(seconds, mean - spread, mean + spread, alpha=0.2, lw=0, label="Deviation")
        axes.plot(seconds * len(scores), scores.flatten(), "k.", ms=3, alpha=0.5, label="Each chip")
    axes.set_xscale("symlog", linthresh=min([*filter(None, seconds), 1e12]), linscale=1.5)
    axes.set_xticks(seconds, list(ages))
    axes.set(xlabel="Time since programming", ylabel=label)
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
