"""Figures that several tasks draw."""

from collections.abc import Mapping

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import nn

from memtorch_eqprop.crossbar.report import crossbars, survey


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


def conductances(model: nn.Module) -> Figure:
    found = crossbars(model)
    figure = Figure(figsize=(4.5 * len(found), 3.4), layout="constrained")
    row = figure.subplots(1, len(found), squeeze=False)[0]
    for axes, (name, crossbar) in zip(row, found.items(), strict=True):
        g, saturated = survey(crossbar)
        axes.hist(list(g.cpu() * 1e6), bins=64, histtype="step", label=["G+", "G-"], log=True)
        title = f"{name.rpartition('network.')[2]}: {saturated:.2%} saturated"
        axes.set(xlabel="Conductance (µS)", ylabel="Devices sampled", title=title)
        axes.legend()
    return figure
