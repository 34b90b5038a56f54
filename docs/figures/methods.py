"""Draws the pictures of the methods, from tiny seeded examples: python docs/figures/methods.py"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from memtorch_eqprop import MemristiveLinear, Memristor, Programming, Solver, learning, networks
from memtorch_eqprop.crossbar import Crossbar, PotentiateOnly, Products
from memtorch_eqprop.data.patterns import PatternData
from memtorch_eqprop.learning.training import train

GLYPHS = PatternData("four-glyphs").patterns.flatten(1)
CUE = torch.where(torch.arange(64) % 9 == 4, -GLYPHS[:1], GLYPHS[:1])
WANTED: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}


def device(levels: int = 33, bend: float = 0, **flaws: Any) -> Memristor:
    curve = {"nonlinearity_up": bend, "nonlinearity_down": bend}
    return Memristor(g_min=1e-6, g_max=11e-6, levels=levels, **curve, **flaws)


def written(crossbar: Crossbar, requests: Any) -> Tensor:
    """Returns G+ and G- after each request, in microsiemens: (2, requests, weights)."""
    course = []
    for request in requests:
        crossbar.program(request)
        course.append(torch.stack([crossbar.g_pos, crossbar.g_neg]).flatten(1))
    return 1e6 * torch.stack(course, 1)


def taught(rule: Any, input: Tensor, target: Tensor, rate: float, writes: int) -> list[float]:
    """Trains on all patterns at once, and returns the cost before each write."""
    rates = dict.fromkeys(rule.parameters(), rate)
    inputs = input.repeat(writes * len(target) // len(input), 1)
    targets = target.repeat(writes, 1)
    output = train(rule, inputs, targets, batch_size=len(target), optimizer=rates).output
    return ((output - targets).square().sum(1) / 2).view(writes, -1).mean(1).tolist()


def settling(network: Any, input: Tensor, steps: int, size: float) -> Tensor:
    states, solver = [network.initial(input)], Solver("euler", steps=1, step_size=size)
    for _ in range(steps):
        states.append(network.relax(input, start=states[-1:], solver=solver).states[0])
    return torch.cat(states)


def by_pixel(axes: Any, time: Tensor, course: Tensor, **labels: str) -> None:
    for sign, colour in ((1, "C0"), (-1, "C1")):
        lines = axes.plot(time, course[:, GLYPHS[0] == sign], colour, linewidth=0.8, alpha=0.7)
        lines[0].set_label(f"Stored {sign:+}")
    axes.set(**labels)


def response(figure: Figure) -> None:
    grid = figure.subplots(1, 3, sharey=True)
    cases = [(0, f"v = {bend}", 1, device(bend=bend)) for bend in (0, 2, 6)]
    cases += [(1, "", 6, device(bend=2, spread=0.1)), (2, "", 3, device(bend=2, cycle_noise=1))]
    for panel, label, count, memristor in cases:
        pulses = Programming("threshold", by_sign=True, pair="both", recover=False)
        crossbar = Crossbar(torch.zeros(1, count), memristor, pulses)
        crossbar.switch(torch.zeros(2, 1, count, dtype=torch.bool))
        ramp = torch.tensor([0.0] + [1] * 32 + [-1] * 32)[:, None, None].expand(-1, 1, count)
        grid[panel].plot(written(crossbar, ramp)[0], label=label)
    titles = "Nonlinearity", "spread 0.1: six devices", "cycle_noise 1: three runs"
    for axes, title in zip(grid, titles, strict=True):
        axes.set(title=title, xlabel="Pulse")
    grid[0].set_ylabel("Conductance (µS)")
    grid[0].legend(loc="upper right", fontsize=8)


def policies(figure: Figure) -> None:
    requests = torch.tensor([0.0] + [0.01] * 40 + [-0.05] * 14 + [0.0] * 6)
    names = "accumulate", "stochastic", "threshold", "verify"
    for axes, name in zip(figure.subplots(1, 4, sharey=True), names, strict=True):
        crossbar = Crossbar(torch.zeros(1, 1), device(17, cycle_noise=0.3), name)
        g = written(crossbar, requests[:, None, None])
        axes.plot(requests.cumsum(0), **WANTED, label="Requested")
        axes.plot((g[0] - g[1]) * crossbar.gain / 1e6, drawstyle="steps-post", label="Held")
        axes.set(title=name, xlabel="Write")
    figure.axes[0].set_ylabel("Weight")
    figure.axes[2].legend(loc="lower left")


def trains(figure: Figure) -> None:
    grid = figure.subplot_mosaic("abc;ddd")
    request = Products(torch.linspace(-1, 1, 8)[None] / 10, torch.linspace(0.1, 1, 10)[None])
    arrays = [Crossbar(torch.zeros(8, 10), device(), "pulse-trains") for _ in range(100)]
    for crossbar in arrays:
        crossbar.program(request)
    each = torch.stack([crossbar.weight() for crossbar in arrays])
    shown = {"Request": request.dense(), "One train": each[0], "Mean of 100": each.mean(0)}
    for key, (title, change) in zip("abc", shown.items(), strict=True):
        image = grid[key].imshow(32 * change, cmap="RdBu_r", vmin=-4, vmax=4)
        grid[key].set(title=title, xticks=[], yticks=[], xlabel="Column j", ylabel="Row i")
    figure.colorbar(image, ax=grid["c"], label="Steps")
    crossbar = Crossbar(torch.zeros(1, 1), device(65, abrupt_reset=True), PotentiateOnly())
    g = written(crossbar, [Products(r, torch.ones(1, 1)) for r in torch.randn(300, 1, 1) / 70])
    grid["d"].plot(torch.cat([*g, g[0] - g[1]], 1), label=["G+", "G-", "G+ - G-"])
    grid["d"].set(title="Potentiate only: a refresh keeps G+ - G-", xlabel="Write", ylabel="µS")
    grid["d"].legend(loc="upper left", bbox_to_anchor=(1, 1))


def tiki_taka(figure: Figure) -> None:
    rates = {"pulse-trains": 0, "tiki-taka": 0.02, "tiki-taka-v2": 0.02, "agad": 0.1}
    for axes, name in zip(figure.subplots(1, 4, sharey=True), rates, strict=True):
        scheme: Any = {"policy": name, "transfer_rate": rates[name]} if rates[name] else name
        crossbar, course = Crossbar(torch.zeros(32, 1), device(65, 3), scheme), []
        for _ in range(1500):
            course.append(weight := crossbar.weight().T)
            request = 0.02 * (0.4 - weight + torch.randn(1, 32))
            crossbar.program(Products(request, torch.ones(1, 1)))
        axes.plot(torch.cat(course)[:, 0], "C0", alpha=0.4, linewidth=0.7, label="One weight")
        axes.plot(torch.cat(course).mean(1), "C0", label="Mean of 32")
        axes.axhline(0.4, **WANTED, label="Goal")
        axes.set(title=name, xlabel="Write")
    figure.axes[0].set_ylabel("Weight")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)


def patterns(figure: Figure) -> None:
    top, bottom = figure.subplots(2, 3)
    eqprop = learning.EqProp(networks.GradientNetwork(64), estimator="one-sided", nudge=0.5)
    backprop = learning.RecurrentBackprop(networks.RateNetwork(64), max_gain=2)
    for axes, rule in zip(top, (eqprop, backprop), strict=False):
        top[2].plot(taught(rule, 0.3 * GLYPHS, GLYPHS, 0.03, 60), label=type(rule).__name__)
        course, name = settling(rule.network, 0.3 * CUE, 60, 0.15), type(rule.network).__name__
        by_pixel(axes, 0.15 * torch.arange(61), course, title=name, xlabel="Time", ylabel="v")
    top[2].set(title="Learning four glyphs", xlabel="Write", ylabel="Cost", yscale="log")
    top[1].legend(loc="center right", fontsize=8)
    top[2].legend(fontsize=7)
    rules = learning.hebbian, learning.storkey, learning.pseudo_inverse
    for axes, formula in zip(bottom, rules, strict=True):
        image = axes.imshow(formula(GLYPHS), cmap="RdBu_r", vmin=-0.1, vmax=0.1)
        axes.set(title=formula.__name__, xticks=[], yticks=[], xlabel="Pixel j", ylabel="Pixel i")
    figure.colorbar(image, ax=bottom[2], label="Weight")


def equilibria(figure: Figure) -> None:
    grid, weight = figure.subplots(1, 3), torch.tensor([[0.0, 2], [2, 0]])
    line = torch.linspace(-4, 4, 41, dtype=torch.float64)
    x = torch.stack(torch.meshgrid(line, line, indexing="xy"), 2).float()
    for axes, current in zip(grid, (0.0, 1.2), strict=False):
        flow = (x.clamp(-1, 1) @ weight + current - x).permute(2, 0, 1).numpy()
        axes.streamplot(line.numpy(), line.numpy(), *flow, color="0.7", density=0.6, linewidth=0.7)
        found = networks.find_equilibria(weight, torch.full((1, 2), current))
        axes.plot(*found.state[found.stable].T, "oC0", label="Stable")
        axes.plot(*found.state[~found.stable].T, "XC3", label="Unstable")
        axes.set(title=f"Input {current:g} on both cells", xlabel="$x_1$", ylabel="$x_2$")
    stored = PatternData("ten-cell").patterns.flatten(1)
    for kind in (learning.Lagrangian, learning.ModifiedEqProp):
        rule = kind(networks.PiecewiseNetwork(10, max_weight=2))
        grid[2].plot(taught(rule, stored, stored, 0.3, 100), label=kind.__name__)
    grid[2].set(title="Learning five patterns", xlabel="Write", ylabel="Cost", yscale="log")
    grid[0].legend(loc="upper left", fontsize=8)
    grid[2].legend()


def oscillators(figure: Figure) -> None:
    left, right = figure.subplots(1, 2, sharey=True)
    solver = Solver("euler", steps=20_000, tolerance=2e-3, step_size=1)
    network = networks.KuramotoNetwork(64, max_weight=1 / 32, init_scale=0.08, solver=solver)
    flipped = GLYPHS.repeat(300, 1) * (torch.rand(1200, 64) - 0.1).sign()
    cues, start = (p.acos() + 0.1 * torch.randn_like(p) for p in (flipped, CUE))
    rule = learning.EqProp(network, estimator="one-sided", nudge=0.1)
    taught(rule, cues, network.phasors(GLYPHS.acos()), 1e-4, 300)
    course = settling(network, start, int(network.relax(start).steps), 1).cos()
    by_pixel(left, torch.arange(len(course)), course, title="KuramotoNetwork", xlabel="Time")
    run = networks.van_der_pol(network.layer.crossbar.weight(), start)
    by_pixel(right, run.periods, run.phases[:, 0].cos(), title="van_der_pol", xlabel="Period")
    left.set_ylabel("Cosine of the phase")
    left.legend(loc="center right")


def force(figure: Figure) -> None:
    grid = figure.subplots(2, 3, sharey="row", sharex=True)
    reservoir = networks.Reservoir(300, gain=1.4)
    target = 0.4 * torch.sin(2 * torch.pi * torch.arange(3000) / 200)[:, None]
    before, rule = reservoir.states(steps=600), learning.Force(reservoir)
    grid[1, 0].plot(reservoir(steps=600).output)
    during = [(rule.learn(piece).output, reservoir.state.clone()) for piece in target.split(4)]
    states = before, torch.stack([x for _, x in during[:150]]), reservoir.states(steps=600)
    grid[1, 1].plot(torch.cat([output for output, _ in during[:150]]))
    grid[1, 2].plot(reservoir(steps=600).output, label="Output")
    for (top, low), x, title in zip(grid.T, states, ("Before", "Learning", "After"), strict=True):
        top.plot(torch.linspace(0, 600, len(x)), x[:, :4].tanh(), linewidth=1)
        low.plot(target[:600], **WANTED, label="Target")
        top.set_title(title)
        low.set_xlabel("Step")
    grid[0, 0].set_ylabel("Four rates r")
    grid[1, 0].set_ylabel("Output z, and target")


def full_force(figure: Figure) -> None:
    memristor = Memristor.preset("feox-fine", spread=0.16)
    angle = 2 * torch.pi * torch.arange(12_000)[:, None] / 300
    target = angle.sin() + 0.7 * (2 * angle).sin() + 0.5 * (3 * angle).sin()
    cases = (learning.Force, 1, 0.3), (learning.FullForce, 0, 1)
    for axes, (kind, start, scale) in zip(figure.subplots(1, 2, sharey=True), cases, strict=True):
        reservoir = networks.Reservoir(300, gain=1.4, memristor=memristor, init_scale=start)
        kind(reservoir).learn(scale * target)
        axes.plot(reservoir(steps=900).output / scale, label="Free run")
        axes.plot(target[:900], **WANTED, label="Target")
        axes.set(title=kind.__name__, xlabel="Step")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")


def elm(figure: Figure) -> None:
    left, middle, right = figure.subplots(1, 3)
    labels = torch.randint(5, (900,))
    sequences = torch.randn(5, 20, 8)[labels] + 2 * torch.randn(900, 20, 8)
    hidden = networks.TemporalProjection(8, 500, frames=20, count_signs=False)
    left.imshow(hidden.listens, cmap="Blues", aspect="auto", interpolation="nearest")
    left.set(title="Windows of frames", xlabel="Frame", ylabel="Neuron")
    charges = [hidden.feed(sequences[:1, :seen]).values[0, 50::100] for seen in range(1, 21)]
    middle.plot(torch.stack(charges))
    middle.set(title="Five neurons", xlabel="Frame", ylabel="Charge")
    features, pulses = hidden(sequences), Programming("threshold", by_sign=True, pair="both")
    for kind in (learning.SignDelta, partial(learning.Ridge, penalty=3)):
        rule, scores = kind(MemristiveLinear(500, 5, False, programming=pulses, init_scale=0)), []
        for first in range(0, 400, 20):
            rule.learn(features[first : first + 20], labels[first : first + 20])
            if isinstance(rule, learning.Ridge):
                rule.solve()
            scores.append(int((rule.readout(features[400:]).argmax(1) == labels[400:]).sum()) / 5)
        right.plot(range(20, 401, 20), scores, label=type(rule).__name__)
    right.set(title="Five noisy classes", xlabel="Examples seen", ylabel="Test accuracy (%)")
    right.legend()


PICTURES: list[Callable[[Figure], None]] = [response, policies, trains, tiki_taka, patterns]
PICTURES += [equilibria, oscillators, force, full_force, elm]

if __name__ == "__main__":
    for draw in PICTURES:
        torch.manual_seed(0)
        figure = Figure(
            (8, 4.4 if draw in (trains, patterns, force) else 2.8), layout="constrained"
        )
        draw(figure)
        figure.savefig(Path(__file__).with_name(f"{draw.__name__.replace('_', '-')}.png"), dpi=100)
