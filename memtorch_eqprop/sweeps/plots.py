"""Plots a sweep's means over the seeds, with their standard deviations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from memtorch_eqprop.sweeps.grid import Sweep, mean_and_deviation

Series = Mapping[Any, np.ndarray]  # the values of the seeds, at each place along the axis


def plain(text: Any) -> str:
    """Returns the text with dollar signs escaped, which Matplotlib would take for a formula."""
    return str(text).replace("$", r"\$")


def error_bars(lines: Mapping[str, Series], x: str, y: str) -> Figure:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    places = list(dict.fromkeys(place for series in lines.values() for place in series))
    try:
        at = {place: float(place) for place in places}
        numeric = bool(np.isfinite(list(at.values())).all())
    except ValueError:
        numeric = False
    if not numeric:
        at = {place: number for number, place in enumerate(places)}
        axes.set_xticks(range(len(places)), map(plain, places), rotation=20 * (len(places) > 4))
        axes.margins(x=0.15)
    elif min(at.values(), default=0) > 0 and max(at.values()) > 50 * min(at.values()):
        axes.set_xscale("log")
    for name, series in lines.items():
        order = sorted(series, key=at.__getitem__)
        mean, deviation = (
            np.array([mean_and_deviation(series[place]) for place in order]).reshape(-1, 2).T
        )
        style = "o-" if numeric else "o"
        axes.errorbar(
            [at[place] for place in order],
            mean,
            deviation,
            fmt=style,
            ms=4,
            capsize=3,
            label=plain(name),
        )
    axes.set(xlabel=plain(x), ylabel=plain(y))
    axes.grid(alpha=0.3)
    if any(lines) and len(lines) <= 12:
        axes.legend()
    return figure


def against_first(sweep: Sweep, keys: Sequence[str], metric: str) -> Figure:
    """Returns a plot against the first key, with a line for each combination of the others."""
    lines: dict[str, dict[str, np.ndarray]] = {}
    for first, *rest in sweep.points:
        name = ", ".join(f"{k.rpartition('.')[2]} {v}" for k, v in zip(keys[1:], rest, strict=True))
        lines.setdefault(name, {})[first] = sweep.values(metric, first, *rest)
    return error_bars(lines, keys[0], metric)


def heat_map(sweep: Sweep, over: Mapping[str, Sequence[str]], metric: str) -> Figure:
    (x, columns), (y, rows) = over.items()
    cells = np.array(
        [[mean_and_deviation(sweep.values(metric, c, r)) for c in columns] for r in rows]
    )
    size = min(3 + 0.9 * len(columns), 20), min(1.5 + 0.7 * len(rows), 20)
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(cells[..., 0], origin="lower", aspect="auto")
    figure.colorbar(image, label=plain(metric))
    axes.set_xticks(range(len(columns)), map(plain, columns))
    axes.set_yticks(range(len(rows)), map(plain, rows))
    axes.set(xlabel=plain(x), ylabel=plain(y))
    for row, column in np.ndindex(cells.shape[:2]):
        mean, deviation = cells[row, column]
        text = "failed" if np.isnan(mean) else f"{mean:.3g}\n± {deviation:.1g}"
        colour = (
            "white" if not np.isnan(mean) and float(np.asarray(image.norm(mean))) < 0.6 else "black"
        )
        axes.text(column, row, text, ha="center", va="center", color=colour, size=8)
    return figure
