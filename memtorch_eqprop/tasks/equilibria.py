"""The global dynamics of a small trained network (Zoppo et al. 2024, Tables I and II)."""

import math
from collections.abc import Mapping
from functools import partial
from itertools import combinations
from typing import Any, Literal

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from memtorch_eqprop._errors import check_choice, check_number
from memtorch_eqprop.crossbar.reading.settings import EXACT, Reading, as_reading
from memtorch_eqprop.data.patterns import Trials
from memtorch_eqprop.drawing.memories import census_bars
from memtorch_eqprop.learning import Lagrangian, ModifiedEqProp
from memtorch_eqprop.networks import PiecewiseNetwork, Solver
from memtorch_eqprop.networks.census import check_size
from memtorch_eqprop.networks.solver import as_solver
from memtorch_eqprop.tasks.annotations import Device, Scheme
from memtorch_eqprop.tasks.memory import MemoryTask
from memtorch_eqprop.tasks.task import each

SOLVER = Solver("euler", steps=20_000, tolerance=1e-4, step_size=0.2)
VERDICTS = ("correct", "partly", "incorrect")
TITLES = {1: "Table I: inputs at distance 1", 2: "Table II: inputs at distance 2"}


def neighbours(patterns: Tensor, distance: int) -> tuple[Tensor, Tensor]:
    """Returns the inputs that differ from a pattern in exactly `distance` pixels, and a mask.

    The mask, of shape (inputs, patterns), marks the patterns at that distance from each input.
    Inputs that are stored patterns themselves are left out.
    """
    size = patterns.shape[1]
    flipped = torch.tensor(list(combinations(range(size), distance)), device=patterns.device)
    signs = patterns.new_ones(len(flipped), size).scatter_(1, flipped, -1)
    inputs = (patterns[:, None] * signs).flatten(0, 1).unique(dim=0)
    distances = (size - inputs @ patterns.T) / 2
    new = (distances > 0).all(1)
    return inputs[new], distances[new] == distance


def census(network: PiecewiseNetwork, patterns: Tensor, distance: int) -> Tensor:
    """Returns how many inputs at this distance get each verdict, of shape (2, 3).

    The first row counts the inputs with one target pattern, and the second those with several. The
    columns follow `VERDICTS`.
    """
    inputs, targets = neighbours(patterns, distance)
    found = network.equilibria(inputs)
    row, state = found.input[found.stable].to(inputs.device), found.state[found.stable]
    matches = state.sign().to(patterns) @ patterns.T == patterns.shape[1]
    stable = row.bincount(minlength=len(inputs))
    right = row[(matches & targets[row]).any(1)].bincount(minlength=len(inputs))
    verdict = torch.where(right == 0, 2, (stable > right.minimum(targets.sum(1))).long())
    return (3 * (targets.sum(1) > 1) + verdict).bincount(minlength=6).view(2, 3)


class EquilibriumCensus(MemoryTask):
    """A piecewise-linear memory, tested by finding all equilibria of each input near a pattern.

    The same network in float weights goes through the census too, for comparison.

    Args:
        shape: The height and width of a pattern, of at most 16 pixels.
        count: How many there are to store.
        rule: eqprop (the paper's modified form), or lagrangian.
        in_situ: Whether the weights are learned on the devices, or in float and then written.
        max_weight: The largest weight that a pair holds in situ. Weights learned in float are
            scaled to fill the devices' range.
        symmetric: Whether one pair serves both directions of a connection.
        start_scale: The deviation of the random state that a free phase starts from in training.
        nudge: The strength of EqProp's pull towards the pattern (beta).
        learning_rate: It is divided by the number of pixels.
        decay: What the learning rate is multiplied by after each epoch.
    """

    fixed = ("rule", "in_situ", "symmetric")
    reported = MemoryTask.reported + each(
        (
            group.format(f"distance_{distance}")
            for distance in TITLES
            for group in ("{}", "float/{}", "{}/one", "{}/several")
        ),
        *VERDICTS,
    )

    def __init__(
        self,
        shape: tuple[int, int] = (1, 10),
        count: int = 5,
        rule: Literal["eqprop", "lagrangian"] = "eqprop",
        in_situ: bool = True,
        memristor: Device = "tbfe",
        programming: Scheme = "accumulate",
        reading: Reading | Mapping[str, Any] = EXACT,
        solver: Solver | Mapping[str, Any] = SOLVER,
        max_weight: float = 2.0,
        symmetric: bool = True,
        start_scale: float = 0.3,
        nudge: float = 0.2,
        learning_rate: float = 25.0,
        decay: float = 1.0,
    ) -> None:
        super().__init__()
        check_choice("rule", rule, ("eqprop", "lagrangian"))
        check_number("start_scale", start_scale, 0)
        size, self.start_scale = math.prod(shape), start_scale
        check_size(size)
        check_size(size, min(count * math.comb(size, 2), 2**size))
        options: Any = {
            "max_weight": max_weight,
            "symmetric": symmetric,
            "programming": programming,
        }
        build = partial(PiecewiseNetwork, size, solver=as_solver(solver), **options)

        def make_rule(network: Any) -> nn.Module:
            return ModifiedEqProp(network, nudge=nudge) if rule == "eqprop" else Lagrangian(network)

        self.assemble(build, make_rule, memristor, as_reading(reading))
        unused = ["nudge"] if rule == "lagrangian" else []
        self.report_idle(EquilibriumCensus, *unused)
        self.twin: Any = None
        if in_situ:
            twin = build(memristor="ideal")
            twin.layer.load_state_dict({"bias": self.network.layer.bias}, strict=False)
            twin.layer.set_weight(self.network.layer.crossbar.weight())
            self.twin = make_rule(twin)

    def learners(self) -> list[Any]:
        return [self.rule] if self.twin is None else [self.rule, self.twin]

    def lesson(self, block: Trials) -> tuple[Tensor, Tensor]:
        return block.cues(), self.start_scale * block.noise()

    def test_step(self, block: Trials, position: int) -> None:
        super().test_step(block, position)
        if position > 0:
            return
        networks: dict[str, Any] = {"Float": self.learners()[-1].network, "Devices": self.network}
        patterns = block.patterns.unique(dim=0)
        self.counts = {
            distance: {
                name: census(network, patterns, distance) for name, network in networks.items()
            }
            for distance in TITLES
        }
        for distance, rows in self.counts.items():
            for prefix, counts in zip(("float/", ""), rows.values(), strict=True):
                for verdict, count in zip(VERDICTS, counts.sum(0), strict=True):
                    self.log_mean(f"{prefix}distance_{distance}/{verdict}", count[None])
            for kind, counts in zip(("one", "several"), rows["Devices"], strict=True):
                for verdict, count in zip(VERDICTS, counts, strict=True):
                    self.log_mean(f"distance_{distance}/{kind}/{verdict}", count[None])

    def tables(self) -> str:
        lines = []
        for distance, rows in self.counts.items():
            lines += ["", TITLES[distance], f"{'':8}{'from one pattern':>30}{'from several':>30}"]
            lines.append("Weights " + "".join(f"{verdict:>10}" for verdict in 2 * VERDICTS))
            for name, counts in rows.items():
                lines.append(f"{name:8}" + "".join(f"{n:10}" for n in counts.flatten().tolist()))
        return "\n".join([*lines, ""])

    def figures(self) -> dict[str, Figure]:
        return super().figures() | {"census": census_bars(self.counts, VERDICTS)}
