"""Measured ramps beside those of the crossbar that the recipes use."""

import textwrap
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.figure import Figure

from memtorch_eqprop.crossbar import Crossbar, Programming
from memtorch_eqprop.devices import Memristor
from memtorch_eqprop.measurements.fitting import WAYS
from memtorch_eqprop.measurements.ramps import Ramp

_ONE_PULSE = Programming("threshold", by_sign=True, pair="both", recover=False)
_SIMULATED, _DRAWN = 200, 40


def simulate(
    memristor: Memristor, ways: Sequence[int], devices: int = 1, seed: int = 0
) -> np.ndarray:
    """Returns the conductances, of shape (readings, devices), under a sequence of pulses.

    `ways` has +1 or -1 for each pulse. The devices start at the end that the first pulse leads away
    from, and are read there and after each pulse.
    """
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        crossbar = Crossbar(torch.zeros(devices), memristor, _ONE_PULSE)
    crossbar.switch(torch.full((2, devices), ways[0] < 0))
    requests = {way: torch.full((devices,), 2.0 * way) for way in WAYS}
    readings = [crossbar.g_pos.clone()]
    for way in ways:
        crossbar.program(requests[way])
        readings.append(crossbar.g_pos.clone())
    return torch.stack(readings).double().numpy()


def compare(ramps: Sequence[Ramp], memristor: Memristor) -> tuple[dict[int, float], Figure]:
    """Returns how far the model is from the measurements in each direction, and a figure.

    The distance is the RMS between the mean curves, as a share of the range.
    """
    span, errors = memristor.g_max - memristor.g_min, {}
    figure = Figure(figsize=(10, 4), layout="constrained")

    for axes, (way, name) in zip(figure.subplots(1, 2, sharey=True), WAYS.items(), strict=True):
        own = [ramp for ramp in ramps if ramp.direction == way]
        starts = np.array([way * ramp.g[0] for ramp in own])
        whole = [r for r, s in zip(own, starts, strict=True) if s <= np.median(starts) + span / 4]
        longest = max(whole, key=lambda ramp: ramp.pulses[-1])
        long, wide = 0.6 * longest.pulses[-1], 0.8 * np.ptp(longest.g)
        whole = [ramp for ramp in whole if ramp.pulses[-1] > long or np.ptp(ramp.g) > wide]
        pulses = np.arange(int(np.median([ramp.pulses[-1] for ramp in whole])) + 1)
        measured = np.mean([np.interp(pulses, ramp.pulses, ramp.g) for ramp in whole], 0)
        simulated = simulate(memristor, [way] * (len(pulses) - 1), _SIMULATED)
        errors[way] = float(np.sqrt(np.mean((simulated.mean(1) - measured) ** 2)) / span)

        for at in np.unique(np.linspace(0, len(own) - 1, _DRAWN).round().astype(int)):
            axes.plot(own[at].pulses, 1e6 * own[at].g, "0.75", linewidth=0.6)
        band = 1e6 * np.percentile(simulated, [5, 95], axis=1)
        axes.fill_between(
            pulses, *band, color="C1", alpha=0.25, lw=0, zorder=3, label="Simulated, 90% of ramps"
        )
        axes.plot(1e6 * measured, "k", linewidth=1.2, label=f"Measured, mean of {len(whole)}")
        axes.plot(1e6 * simulated.mean(1), "C1--", linewidth=1.8, zorder=4, label="Simulated, mean")
        title = f"{name.capitalize()}: {errors[way]:.1%} of the range apart (RMS)"
        axes.set(xlabel="Pulses", ylabel="Conductance (µS)" * (way > 0), title=title)
        axes.set_yscale("log" if 0 < 200 * memristor.g_min < memristor.g_max else "linear")
        axes.legend()
    return errors, figure


def add_warnings(figure: Figure, warnings: Sequence[str]) -> None:
    """Writes the warnings above the curves, so that they go wherever the picture does."""
    lines = [line for text in warnings for line in textwrap.wrap(f"Warning: {text}", 130)]
    if lines:
        figure.set_figheight(figure.get_figheight() + 0.17 * len(lines))
        figure.suptitle(
            "\n".join(lines), x=0.01, ha="left", color="firebrick", size=9, parse_math=False
        )
