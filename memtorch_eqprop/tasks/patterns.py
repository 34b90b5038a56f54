"""Pattern reconstruction (Zoppo et al. 2020, Table 1 and Figs. 2-4)."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

from torch import Tensor, nn

from memtorch_eqprop._errors import check_choice, check_number
from memtorch_eqprop.crossbar.reading.settings import EXACT, Reading, as_reading
from memtorch_eqprop.data.patterns import Trials
from memtorch_eqprop.learning import EqProp, RecurrentBackprop, hebbian, pseudo_inverse, storkey
from memtorch_eqprop.networks import GradientNetwork, RateNetwork, Solver
from memtorch_eqprop.networks.solver import as_solver
from memtorch_eqprop.tasks.annotations import Device, Scheme
from memtorch_eqprop.tasks.memory import MemoryTask, Prescribed, nearest_recall
from memtorch_eqprop.tasks.task import each

FORMULAS = {"hebbian": hebbian, "storkey": storkey, "pseudo-inverse": pseudo_inverse}
MORE_FLIPS = (15, 20, 25)  # per cent
SOLVER = Solver("euler", steps=20_000, tolerance=1e-3, step_size=0.3)


class PatternMemory(MemoryTask):
    """A continuous-time network that restores a pattern from a cue held at its input.

    Args:
        shape: The height and width of a pattern.
        count: How many there are to store.
        rule: eqprop or recurrent-backprop, which learn; or hebbian, storkey or pseudo-inverse.
        in_situ: Whether the weights are learned on the devices, or in float and then written.
        max_weight: The largest weight that a pair holds in situ; null to go by the patterns' count
            and size. Weights learned in float are scaled to fill the devices' range.
        band: Connect only pixels whose numbers differ by at most this; null connects all.
        input_scale: The current of a cue's pixel. At 1 it pins the flipped pixels.
        gain: What the weights of the three closed-form rules are multiplied by.
        nudge: The strength of EqProp's pull towards the pattern (beta).
        learning_rate: It is divided by the number of pixels.
        decay: What the learning rate is multiplied by after each epoch.
        init_scale: Weights start uniform within +-init_scale / sqrt(pixels).
        max_gain: The most that recurrent backprop may amplify an error; null for no limit.
    """

    fixed = ("rule", "in_situ", "band")
    reported = MemoryTask.reported + each((f"flips_{p}" for p in MORE_FLIPS), "accuracy", "bound")

    def __init__(
        self,
        shape: tuple[int, int] = (8, 8),
        count: int = 16,
        rule: Literal[
            "eqprop", "recurrent-backprop", "hebbian", "storkey", "pseudo-inverse"
        ] = "eqprop",
        in_situ: bool = True,
        memristor: Device = "tbfe",
        programming: Scheme = "accumulate",
        reading: Reading | Mapping[str, Any] = EXACT,
        solver: Solver | Mapping[str, Any] = SOLVER,
        max_weight: float | None = None,
        band: int | None = None,
        input_scale: float = 0.3,
        gain: float = 4.0,
        nudge: float = 0.5,
        learning_rate: float = 2.0,
        decay: float = 0.9,
        init_scale: float = 0.1,
        max_gain: float | None = 2.0,
    ) -> None:
        super().__init__()
        check_choice("rule", rule, ("eqprop", "recurrent-backprop", *FORMULAS))
        check_number("input_scale", input_scale, positive=True)
        check_number("gain", gain, positive=True)
        self.input_scale, size = input_scale, math.prod(shape)
        if max_weight is None:
            max_weight = (gain * count if rule in FORMULAS else 12 * math.sqrt(count)) / size

        kind = GradientNetwork if rule == "eqprop" else RateNetwork
        options: Any = {"max_weight": max_weight, "init_scale": init_scale, "band": band}
        build = partial(kind, size, programming=programming, solver=as_solver(solver), **options)

        def make_rule(network: Any) -> nn.Module:
            if rule == "eqprop":
                return EqProp(network, estimator="one-sided", nudge=nudge)
            if rule == "recurrent-backprop":
                return RecurrentBackprop(network, max_gain=max_gain)
            return Prescribed(network, lambda patterns: gain * FORMULAS[rule](patterns))

        self.assemble(build, make_rule, memristor, as_reading(reading))
        unused = {"eqprop": ["gain", "max_gain"], "recurrent-backprop": ["gain", "nudge"]}
        self.report_idle(
            PatternMemory, *unused.get(rule, ["nudge", "learning_rate", "decay", "max_gain"])
        )

    def encode(self, cues: Tensor, noise: Tensor) -> Tensor:
        return self.input_scale * cues

    def test_step(self, block: Trials, position: int) -> None:
        super().test_step(block, position)
        for percent in MORE_FLIPS:
            cues = block.cues(percent / 100)
            self.log_mean(f"flips_{percent}/accuracy", self.recalled(block.targets, self(cues)))
            self.log_mean(f"flips_{percent}/bound", nearest_recall(block, cues))
        self.flips = block.flips

    def tables(self) -> str:
        scores = self.trainer.callback_metrics
        groups = {f"{self.flips:.0%}": "test"} | {f"{p}%": f"flips_{p}" for p in MORE_FLIPS}
        rows = [
            f"{flips:>5}{scores[f'{group}/accuracy']:14.4f}{scores[f'{group}/bound']:17.4f}"
            for flips, group in groups.items()
        ]
        return "\n".join(["", "Flips  Exact recall  Nearest pattern", *rows, ""])
