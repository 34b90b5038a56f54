"""An associative memory of coupled oscillators (Zoppo et al. 2022)."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

from matplotlib.figure import Figure
from torch import Tensor, nn

from memtorch_eqprop._errors import check_choice, check_number
from memtorch_eqprop.crossbar.reading.settings import EXACT, Reading, as_reading
from memtorch_eqprop.data.patterns import Trials
from memtorch_eqprop.drawing.memories import oscillator_phases
from memtorch_eqprop.learning import EqProp, hebbian
from memtorch_eqprop.networks import KuramotoNetwork, Solver, van_der_pol
from memtorch_eqprop.networks.solver import as_solver
from memtorch_eqprop.tasks.annotations import Device, Scheme
from memtorch_eqprop.tasks.memory import SHOWN, MemoryTask, Prescribed
from memtorch_eqprop.tasks.scores import Score
from memtorch_eqprop.tasks.task import each

# In this model, a strictly stable pattern would be the energy's only minimum. So several patterns
# can at best be neutrally stable: the state reaches one quickly, and then drifts slowly between
# them. The tolerance stops the solver after the recall and before the drift.
SOLVER = Solver("euler", steps=20_000, tolerance=2e-3, step_size=1.0)


class OscillatorMemory(MemoryTask):
    """Oscillators that hold a pixel in phase (+1) or in antiphase (-1) with a reference.

    The phase model learns. The test also runs van der Pol oscillators on the same conductances.

    Args:
        shape: The height and width of a pattern.
        rule: eqprop, or hebbian.
        in_situ: Whether the weights are learned on the devices, or in float and then written.
        max_weight: The largest weight that a pair holds in situ; null for 2 / pixels. Weights
            learned in float are scaled to fill the devices' range.
        jitter: Radians of noise on a flipped cue, which would otherwise be an equilibrium.
        phase_noise: Radians of noise on a cue of the other kind, which has no flips.
        mu: The nonlinearity of a van der Pol oscillator.
        coupling: The largest absolute row sum of the van der Pol array's couplings.
        nudge: The strength of EqProp's pull towards the pattern (beta).
        learning_rate: It is divided by the number of pixels.
        decay: What the learning rate is multiplied by after each epoch.
    """

    from_data = ("shape",)
    fixed = ("rule", "in_situ")
    scored_by = (*MemoryTask.scored_by, Score("phase_noise_accuracy", "higher", unit="%"))
    reported = (
        MemoryTask.reported
        + each(("val", "test"), "phase_noise_accuracy")
        + each(("test",), "van_der_pol_accuracy", "van_der_pol_unsettled")
    )

    def __init__(
        self,
        shape: tuple[int, int] = (8, 8),
        rule: Literal["eqprop", "hebbian"] = "eqprop",
        in_situ: bool = True,
        memristor: Device = "tbfe",
        programming: Scheme = "accumulate",
        reading: Reading | Mapping[str, Any] = EXACT,
        solver: Solver | Mapping[str, Any] = SOLVER,
        max_weight: float | None = None,
        jitter: float = 0.1,
        phase_noise: float = 1.0,
        mu: float = 0.1,
        coupling: float = 0.1,
        nudge: float = 0.1,
        learning_rate: float = 0.006,
        decay: float = 0.9,
    ) -> None:
        super().__init__()
        check_choice("rule", rule, ("eqprop", "hebbian"))
        check_number("jitter", jitter, 0)
        check_number("phase_noise", phase_noise, 0)
        check_number("mu", mu, high=1, positive=True)
        check_number("coupling", coupling, high=1, positive=True)
        self.jitter, self.phase_noise, self.mu, self.coupling = jitter, phase_noise, mu, coupling
        size = math.prod(shape)
        options: Any = {"init_scale": 0.64 / math.sqrt(size), "programming": programming}
        options["max_weight"] = 2 / size if max_weight is None else max_weight
        build = partial(KuramotoNetwork, size, solver=as_solver(solver), **options)

        def make_rule(network: Any) -> nn.Module:
            if rule == "eqprop":
                return EqProp(network, estimator="one-sided", nudge=nudge)
            return Prescribed(network, lambda patterns: hebbian(patterns) / len(patterns))

        self.assemble(build, make_rule, memristor, as_reading(reading))
        unused = ["nudge", "learning_rate", "decay"] if rule == "hebbian" else []
        self.report_idle(OscillatorMemory, *unused)

    def encode(self, cues: Tensor, noise: Tensor) -> Tensor:
        return cues.acos() + self.jitter * noise

    def goal(self, targets: Tensor) -> Tensor:
        return KuramotoNetwork.phasors(targets.acos())

    def score_phase_noise(self, split: str, block: Trials) -> tuple[Tensor, Tensor]:
        noisy = block.targets.acos() + self.phase_noise * block.noise()
        output = self.network(noisy)
        self.log_mean(f"{split}/phase_noise_accuracy", self.recalled(block.targets, output))
        return noisy, output

    def validation_step(self, block: Trials) -> None:
        super().validation_step(block)
        self.score_phase_noise("val", block)

    def test_step(self, block: Trials, position: int) -> None:
        super().test_step(block, position)
        noisy, output = self.score_phase_noise("test", block)

        weight, cues = self.network.layer.crossbar.sensed(), block.cues()
        run = van_der_pol(
            weight, self.encode(cues, block.noise()), mu=self.mu, coupling=self.coupling
        )
        self.log_mean(
            "test/van_der_pol_accuracy", self.recalled(block.targets, run.phases[-1].cos())
        )
        self.log_mean("test/van_der_pol_unsettled", ~run.settled)
        if position == 0:
            self.course = run.periods, run.phases[:, 0], block.targets[0]
            shown = {"Phase noise": noisy.cos(), "Recalled ": self.decode(output)}
            self.pictures |= {name: rows[:SHOWN] for name, rows in shown.items()}

    def figures(self) -> dict[str, Figure]:
        return super().figures() | {"phases": oscillator_phases(*self.course)}
