"""Figures of a reservoir that learns to generate signals."""

from collections.abc import Mapping, Sequence

import torch
from matplotlib.figure import Figure
from torch import Tensor

from memtorch_eqprop.signals.periodic import PeriodicScore

MOST_DRAWN = 6  # patterns and channels


def free_runs(targets: Tensor, outputs: Tensor, scores: Sequence[PeriodicScore]) -> Figure:
    """Draws each channel of each pattern over its target.

    Args:
        targets: One period of each pattern, (patterns, period, channels).
        outputs: The free runs, (patterns, steps, channels).
        scores: One for each pattern. Its first shift puts the target in phase.
    """
    patterns, period, channels = targets.shape
    pairs = [(p, c) for p in range(patterns) for c in range(channels)][:MOST_DRAWN]
    steps = torch.arange(outputs.shape[1])
    figure = Figure(figsize=(10, 0.6 + 2.2 * len(pairs)), layout="constrained")
    for axes, (p, c) in zip(figure.subplots(len(pairs), squeeze=False).flat, pairs, strict=True):
        wanted = targets[p, (steps + round(float(scores[p].shifts[0]))) % period, c]
        label = "Target, in phase at the first scored period"
        axes.plot(wanted.numpy(), "C2", linewidth=3, label=label)
        axes.plot(outputs[p, :, c].numpy(), "C3", linewidth=1, label="Free run")
        switched = f"After a switch to pattern {p + 1}: " if patterns > 1 else ""
        axes.set(xlabel="Step", title=f"{switched}NRMSE {scores[p].nrmse:.3f}")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def forecasts(series: Tensor, forecast: Tensor, horizon: int) -> Figure:
    """Draws the first thousand steps of a series and its forecast, both (steps, channels)."""
    count = min(series.shape[1], MOST_DRAWN)
    figure = Figure(figsize=(10, 0.6 + 2.2 * count), layout="constrained")
    for channel, axes in enumerate(figure.subplots(count, squeeze=False).flat):
        axes.plot(series[:1000, channel].numpy(), "C2", linewidth=3, label="The series")
        label = f"Forecast {horizon} step{'s' * (horizon > 1)} before"
        axes.plot(forecast[:1000, channel].numpy(), "C3", linewidth=1, label=label)
        axes.set(xlabel="Step of the test", ylabel=f"Channel {channel + 1}")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def dispersed_runs(runs: Mapping[int, Tensor]) -> Figure:
    """Draws one free run, (steps,), for each dispersion of the weights in per cent."""
    figure = Figure(figsize=(8, 1.4 * len(runs)), layout="constrained")
    rows = figure.subplots(len(runs), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, (percent, run) in zip(rows, runs.items(), strict=True):
        axes.plot(run.numpy(), "C3", linewidth=1)
        axes.set_ylabel(f"±{percent}%")
    rows[0].set_title("Free runs on dispersed weights: the median draw, in standard scores")
    rows[-1].set_xlabel("Step")
    return figure


def synapses(steps: Tensor, conductances: Tensor, *, ideal: bool) -> Figure:
    """Draws G+ - G- of ten synapses, (steps, 10) in siemens, while they learn."""
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.plot(steps.numpy(), 1e6 * conductances.numpy(), linewidth=1)
    kind = ", on ideal devices" if ideal else ""
    axes.set(xlabel="Step", ylabel="G+ - G- (µS)", title=f"Ten synapses while learning{kind}")
    return figure
