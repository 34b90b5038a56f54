"""Figures of the dynamics of associative memories."""

import math
from collections.abc import Mapping, Sequence

import torch
from matplotlib.figure import Figure
from torch import Tensor


def oscillator_phases(periods: Tensor, phases: Tensor, target: Tensor) -> Figure:
    """Draws each oscillator's phase until all have settled.

    Args:
        periods: The times since the release, (times,).
        phases: Radians against the reference, (times, pixels).
        target: The stored pattern of -1 and +1, (pixels,).
    """
    periods, phases, target = periods.cpu(), phases.cpu(), target.cpu()
    moving = int(phases.diff(dim=0).ne(0).any(1).sum()) + 1
    turned = ((phases[:moving] + math.pi / 2) % (2 * math.pi) - math.pi / 2) / math.pi
    turned[1:][turned.diff(dim=0).abs() > 1] = torch.nan  # no line across the wrap-around
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for pixel, colour in ((1, "C1"), (-1, "C0")):
        own = turned[:, target == pixel].numpy()
        lines = axes.plot(periods[:moving].numpy(), own, colour, linewidth=0.8)
        for line in lines[:1]:
            line.set_label(f"Stored as {pixel:+}")
    axes.set(xlabel="Periods after the release", ylabel="Phase against the reference (π)")
    axes.set_title("Van der Pol oscillators, started from a corrupted pattern")
    axes.legend(loc="center right")
    return figure


def census_bars(counts: Mapping[int, Mapping[str, Tensor]], verdicts: Sequence[str]) -> Figure:
    """Draws a panel for each Hamming distance, with a bar of three verdicts for each network.

    `counts[distance][network]` counts inputs, (kinds of input, verdicts). The kinds are added up.
    """
    figure = Figure(figsize=(8, 2.6), layout="constrained")
    panels = figure.subplots(1, len(counts), squeeze=False)[0]
    for axes, (distance, rows) in zip(panels, counts.items(), strict=True):
        totals = torch.stack(list(rows.values())).sum(1).cpu().numpy()
        for column, colour in enumerate(("C0", "lightsteelblue", "C3")):
            left = totals[:, :column].sum(1)
            bars = axes.barh(list(rows), totals[:, column], left=left, color=colour)
            labels = [str(n or "") for n in totals[:, column].tolist()]
            axes.bar_label(bars, labels, label_type="center")
        axes.set(xlabel=f"Inputs at distance {distance}")
    figure.legend(verdicts, loc="outside upper center", ncols=3)
    return figure
