"""Generating periodic signals, and switching between them (Deng et al. 2015, Fig. 4)."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import torch
from matplotlib.figure import Figure
from torch import Tensor

from memtorch_eqprop._files import write_csv
from memtorch_eqprop.crossbar.reading.settings import EXACT, Reading, as_reading
from memtorch_eqprop.data.waves import Waves
from memtorch_eqprop.drawing.generators import dispersed_runs, free_runs
from memtorch_eqprop.learning.full_force import TEACHING, Teaching
from memtorch_eqprop.networks import Reservoir
from memtorch_eqprop.signals.periodic import PeriodicScore, score_periods
from memtorch_eqprop.tasks import batches
from memtorch_eqprop.tasks.annotations import Device, Scheme
from memtorch_eqprop.tasks.generator import GeneratorTask
from memtorch_eqprop.tasks.later_files import ReadsAlike

PERIODS = 4  # how many an epoch trains on, when the signal comes from a DataLoader
FREE_PERIODS = {"val": 2, "test": 5}
SETTLING_PERIODS = 2  # the periods after a switch that are drawn but not scored


class WaveGenerator(ReadsAlike, GeneratorTask):
    """A reservoir that learns to produce a signal by itself, or one for each of its inputs.

    It takes one batch with a period of the signal, of shape (steps, outputs), or of shape
    (patterns, steps, outputs).

    Args:
        patterns: How many signals an input chooses between.
        outputs: The channels of each.
        units: The number of neurons.
        in_situ: Whether each update programs the devices (online), or they are written afterwards.
        max_weight: The largest weight that a pair holds in situ; null for 6 / sqrt(density units).
        gain: The strength of the recurrent weights. Above 1, the untrained network is chaotic.
        density: The share of the recurrent synapses that exist.
        feedback: Whether the output is fed back and only the readout learns.
        step_size: The length of a step, in time constants.
        alpha: Least squares starts from P = I / alpha. Smaller values learn faster.
        every: Steps from one write to the next.
        noise: The deviation of what is added to each state in each step of learning.
        amplitude: The deviation that each channel is scaled to within the network.
        dispersion_seeds: How many dispersed copies of the weights the test tries at each level.
        rule: force, the paper's; or full-force, which tolerates devices that differ.
        teaching: The settings of full-force, in place of alpha and noise.
    """

    from_data = ("patterns", "outputs")
    reported = (*GeneratorTask.reported, "test/period_error", "test/nrmse_*")
    states: Tensor

    def __init__(
        self,
        patterns: int = 1,
        outputs: int = 1,
        units: int = 500,
        in_situ: bool = True,
        memristor: Device = "feox-fine",
        programming: Scheme = "accumulate",
        reading: Reading | Mapping[str, Any] = EXACT,
        max_weight: float | None = None,
        gain: float = 1.4,
        density: float = 1.0,
        feedback: bool = False,
        step_size: float = 0.1,
        alpha: float = 1.0,
        every: int = 2,
        noise: float = 0.0,
        amplitude: float = 0.3,
        dispersion_seeds: int = 5,
        rule: Literal["force", "full-force"] = "force",
        teaching: Teaching | Mapping[str, Any] = TEACHING,
    ) -> None:
        super().__init__()
        self.patterns = patterns
        self.assemble(patterns if patterns > 1 else 0, memristor, programming, as_reading(reading))
        self.report_idle(WaveGenerator, *self.unused_by_rule())
        # Where learning left each pattern, so that it goes on in phase.
        self.register_buffer("states", self.rule.network.state.repeat(patterns, 1))

    def forward(self, steps: int, pattern: int = 0, network: Reservoir | None = None) -> Tensor:
        """Returns the output of a run without learning, scaled to mean 0 and deviation 1.

        The run starts from the state in which learning left the previous pattern.
        """
        run = (network or self.network)(self.choice(pattern, steps), start=self.states[pattern - 1])
        return run.output / self.hparams["amplitude"]

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Waves:
        if isinstance(batch, Waves):
            return batch
        shape = self.patterns, -1, self.hparams["outputs"]
        wanted = f"one period, of shape ({shape[0]}, steps, {shape[2]})"
        return Waves(batches.series(self, batch, shape, wanted), PERIODS)

    def training_step(self, block: Waves) -> None:
        errors = []
        for pattern, wave in enumerate(_standard(block.values)):
            target = wave.repeat(block.periods, 1)
            errors.append(
                self.learn(target, self.choice(pattern, len(target)), self.states[pattern])
            )
            self.states[pattern] = self.rule.network.state
        self.finish_step(torch.cat(errors))

    def validation_step(self, block: Waves) -> None:
        self.log_mean("val/nrmse", _worst(self._try(block, "val", self.network)[1]), shown=True)

    def test_step(self, block: Waves) -> None:
        outputs, scores = self._try(block, "test", self.network)
        self.log_mean("test/nrmse", _worst(scores))
        drift = torch.stack([score.period_error for score in scores])
        self.log_mean("test/period_error", drift[drift.abs().argmax()][None])
        for pattern, score in enumerate(scores if self.patterns > 1 else (), 1):
            self.log_mean(f"test/nrmse_{pattern}", score.nrmse[None])
        self.shown = block.values.cpu(), _restored(outputs, block.values).cpu(), scores
        runs = []

        def free_run(network: Reservoir) -> Tensor:
            outputs, scores = self._try(block, "test", network)
            runs.append(outputs[0, :, 0].cpu())
            return _worst(scores)

        self.disperse(free_run)
        draws = torch.stack(runs).split([len(d) for d in self.dispersed.values()]) if runs else ()
        self.typical = [
            r[d.median(0).indices] for r, d in zip(draws, self.dispersed.values(), strict=True)
        ]

    def predict_step(self, block: Waves) -> Tensor:
        return _restored(self._try(block, "test", self.network)[0], block.values)

    def write_predictions(self, blocks: list[Tensor], folder: Path) -> Path:
        columns = blocks[0].transpose(0, 1).flatten(1).tolist()
        rows = [["step", *(f"output_{n + 1}" for n in range(len(columns[0])))]]
        rows += [[str(step), *(f"{x:.6g}" for x in row)] for step, row in enumerate(columns)]
        write_csv(folder / "generated.csv", rows)
        return folder / "generated.csv"

    def figures(self) -> dict[str, Figure]:
        drawn = super().figures() | {"output": free_runs(*self.shown)}
        if self.typical:
            runs = dict(zip(self.dispersed, self.typical, strict=True))
            drawn["dispersion"] = dispersed_runs(runs)
        return drawn

    def _try(
        self, block: Waves, split: str, network: Reservoir
    ) -> tuple[Tensor, list[PeriodicScore]]:
        period = block.values.shape[1]
        skipped = SETTLING_PERIODS * period * (self.patterns > 1)
        steps = skipped + FREE_PERIODS[split] * period
        outputs = torch.stack([self(steps, pattern, network) for pattern in range(self.patterns)])
        pairs = zip(outputs[:, skipped:], _standard(block.values), strict=True)
        return outputs, [score_periods(*pair) for pair in pairs]


def _standard(waves: Tensor) -> Tensor:
    return (waves - waves.mean(1, True)) / waves.std(1, correction=0, keepdim=True)


def _restored(scores: Tensor, waves: Tensor) -> Tensor:
    return scores * waves.std(1, correction=0, keepdim=True) + waves.mean(1, True)


def _worst(scores: list[PeriodicScore]) -> Tensor:
    return torch.stack([score.nrmse for score in scores]).max()[None]
