"""Draws the pictures of the tutorial, and of the pages on EqProp and on resistive networks."""

import contextlib
import re
from itertools import pairwise, product
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from memtorch_eqprop import HopfieldNetwork, Solver

HERE = Path(__file__).parent
Point = tuple[float, float]


def tutorial() -> None:
    """The tutorial's own code saves its pictures."""
    blocks = re.findall(
        r"^```python\n(.*?)^```", (HERE.parent / "tutorial.md").read_text(), re.M | re.S
    )
    with contextlib.chdir(HERE):
        exec("\n".join(blocks), {})


def _wire(axes: Axes, *points: Point, colour: str = "k", width: float = 1) -> None:
    axes.plot(*zip(*points, strict=True), color=colour, lw=width, zorder=1)


def _device(axes: Axes, a: Point, b: Point, share: float) -> None:
    """Draws a wire with a resistor's box on it."""
    ends = [(a[0] + t * (b[0] - a[0]), a[1] + t * (b[1] - a[1])) for t in (share, share + 0.09)]
    _wire(axes, a, b, colour="grey")
    axes.plot(*zip(*ends, strict=True), color="C0", lw=6, solid_capstyle="butt", zorder=2)


def circuit() -> None:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    layers = [[(0, y) for y in (3, 2, 1, 0)], [(3, 2.4), (3, 0.6)], [(5.6, 2.1), (5.6, 0.9)]]
    for below, above in pairwise(layers):
        for a, b in product(below, above):
            _device(axes, a, b, 0.2)
    for (x, y), label in zip(layers[0], ("+V x", "+V", "-V x", "-V"), strict=True):
        axes.text(x - 0.5, y, label, ha="right", va="center")
        _wire(axes, (x - 0.4, y), (x, y))
    for (x, y), way, label in zip(layers[1], (1, -1), ("v ≥ 0", "v ≤ 0"), strict=True):
        middle, ground = y + 0.45 * way, y + 0.85 * way
        _wire(axes, (x, y), (x, ground))
        axes.plot(x, middle, "v", color="C3", ms=13)  # a diode points the way that it conducts
        _wire(axes, (x - 0.12, middle - 0.11), (x + 0.12, middle - 0.11), colour="C3", width=2)
        for n in range(3):
            half, level = 0.16 - 0.055 * n, ground + 0.06 * n * way
            _wire(axes, (x - half, level), (x + half, level))
        axes.text(x + 0.22, middle, f"Diode: {label}", color="C3", va="center")
    for (x, y), way in zip(layers[2], (1, -1), strict=True):
        _wire(axes, (x, y), (x + 1.5, y))
        axes.plot(x + 0.8, y, ">", mec="k", mfc="white", ms=24)
        axes.text(x + 1.6, y, "y", va="center")
        arrow = {"arrowstyle": "-|>", "color": "C2", "shrinkB": 5}
        axes.annotate(
            "Nudge", (x, y), (x, y + 0.8 * way), color="C2", ha="center", arrowprops=arrow
        )
    axes.text(6.4, 1.5, "Amplifiers", ha="center", va="center")
    axes.text(0.75, 3.2, "One device for each synapse", color="C0", ha="center")
    axes.scatter(*zip(*(node for layer in layers for node in layer), strict=True), c="k", zorder=3)
    axes.set(xlim=(-1.2, 7.5), ylim=(-0.5, 3.5))
    axes.axis("off")
    figure.savefig(HERE / "circuit.png")


def eqprop() -> None:
    figure = Figure(figsize=(8, 3), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    layers = [[(x, y - n / 2) for y in range(n)] for x, n in enumerate((3, 5, 2))]
    for below, above in pairwise(layers):
        for a, b in product(below, above):
            _wire(left, a, b, colour="silver")
    for layer, label, colour in zip(
        layers,
        ("Input,\nheld", "Hidden", "Output,\nnudged"),
        ("k", "grey", ["C0", "C1"]),
        strict=True,
    ):
        left.scatter(*zip(*layer, strict=True), s=150, c=colour, zorder=2)
        left.text(layer[0][0], -3, label, ha="center", va="top")
    left.set(xlim=(-0.4, 2.4), ylim=(-4, 2))
    left.axis("off")

    torch.manual_seed(3)
    network = HopfieldNetwork([3, 5, 2], solver=Solver("euler", steps=1, step_size=0.2))
    x, target, states, outputs = (
        torch.rand(1, 3),
        torch.tensor([[1.0, -1.0]]),
        None,
        [torch.zeros(2)],
    )
    for step in range(80):
        pull = {"target": target, "nudge": 0.3} if step >= 40 else {}
        states = network.relax(x, start=states, **pull).states
        outputs.append(states[-1][0])
    right.plot(torch.stack(outputs), label=["Target +1", "Target -1"])
    right.axvspan(40, 80, color="C2", alpha=0.1, lw=0)
    right.set(xlabel="Step", ylabel="Output", xlim=(0, 80))
    for middle, label in ((0.25, "Free phase"), (0.75, "Nudged phase")):
        right.text(middle, 1.03, label, transform=right.transAxes, ha="center")
    right.legend()
    figure.savefig(HERE / "eqprop.png")


if __name__ == "__main__":
    tutorial()
    circuit()
    eqprop()
