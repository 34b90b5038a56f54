"""Generating a captured human movement (Deng et al. 2015, Fig. 5)."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import torch
from matplotlib.figure import Figure
from torch import Tensor

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import write_text
from memtorch_eqprop.crossbar.reading.settings import EXACT, Reading, as_reading
from memtorch_eqprop.data.motion import Movement
from memtorch_eqprop.drawing import stick_figures
from memtorch_eqprop.formats.motion import Poses, format_motion
from memtorch_eqprop.learning.full_force import TEACHING, Teaching
from memtorch_eqprop.networks import Reservoir
from memtorch_eqprop.ops.precision import moved
from memtorch_eqprop.tasks import batches
from memtorch_eqprop.tasks.annotations import Device, Scheme
from memtorch_eqprop.tasks.generator import GeneratorTask

Movements = Movement | list[Movement]


class MotionGenerator(GeneratorTask):
    """A reservoir that learns to play a movement from one start state, with a readout per channel.

    It trains and validates on one batch of standard scores, of shape (frames, outputs). To test
    and predict, or to hold several movements, it needs the skeleton of a `MotionData`.

    Args:
        outputs: The channels that move.
        units: The number of neurons.
        in_situ: Whether each update programs the devices (online), or they are written afterwards.
        max_weight: The largest weight that a pair holds in situ; null for 6 / sqrt(density units).
        gain: The strength of the recurrent weights. Above 1, the untrained network is chaotic.
        density: The share of the recurrent synapses that exist.
        feedback: Whether the output is fed back and only the readout learns.
        step_size: The length of a frame, in time constants.
        alpha: Least squares starts from P = I / alpha. Smaller values learn faster.
        every: Frames from one write to the next.
        noise: The deviation of what is added to each state in each step of learning.
        amplitude: The deviation that each channel is scaled to within the network.
        dispersion_seeds: How many dispersed copies of the weights the test tries at each level.
        rule: force, the paper's; or full-force, which tolerates devices that differ.
        teaching: The settings of full-force, in place of alpha and noise.
        patterns: How many movements an input chooses between.
    """

    from_data = ("outputs", "patterns")
    reported = (*GeneratorTask.reported, "test/degrees", "test/nrmse_*")
    start: Tensor
    marks: Tensor

    def __init__(
        self,
        outputs: int = 56,
        units: int = 1000,
        in_situ: bool = True,
        memristor: Device = "feox-fine",
        programming: Scheme = "accumulate",
        reading: Reading | Mapping[str, Any] = EXACT,
        max_weight: float | None = None,
        gain: float = 1.5,
        density: float = 1.0,
        feedback: bool = False,
        step_size: float = 0.17,
        alpha: float = 2.0,
        every: int = 2,
        noise: float = 0.001,
        amplitude: float = 0.28,
        dispersion_seeds: int = 5,
        rule: Literal["force", "full-force"] = "force",
        teaching: Teaching | Mapping[str, Any] = TEACHING,
        patterns: int = 1,
    ) -> None:
        super().__init__()
        self.patterns = patterns
        self.assemble(patterns if patterns > 1 else 0, memristor, programming, as_reading(reading))
        self.report_idle(MotionGenerator, *self.unused_by_rule())
        self.register_buffer("start", self.rule.network.state.clone())
        if patterns > 1:
            self.register_buffer("marks", torch.zeros(patterns))

    def forward(self, frames: int, network: Reservoir | None = None, pattern: int = 0) -> Tensor:
        """Returns the output of a run without learning, scaled to mean 0 and deviation 1."""
        run = (network or self.network)(self.choice(pattern, frames), start=self.start)
        return run.output / self.hparams["amplitude"]

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if isinstance(_listed(batch)[0], Movement):
            self._check_order(_listed(batch))
            return batch
        if self.trainer.testing or self.trainer.predicting or self.patterns > 1:
            raise InputError("MotionGenerator needs a skeleton for this. Give it a MotionData.")
        outputs = self.hparams["outputs"]
        return batches.series(self, batch, (1, -1, outputs), f"shape (frames, {outputs})")[0]

    def _check_order(self, movements: list[Movement]) -> None:
        """Refuses movements that differ from those of training, or come in another order.

        The network's n-th input chooses the movement that was n-th in training.
        """
        if self.patterns == 1:
            return
        marks = torch.tensor([sum(float(v.mean()) for v in m.poses.values()) for m in movements])
        if not self.marks.any():
            self.marks.copy_(marks)
        if not torch.allclose(marks, self.marks.to(marks), atol=1e-3):
            raise InputError(
                "The checkpoint was trained on other movements, or on another order of them. Keep "
                "data.movements and data.frames as they were."
            )

    def training_step(self, movement: Movements | Tensor) -> None:
        targets = [moved(_scores(each), self.device) for each in _listed(movement)]
        errors = [self.learn(t, self.choice(n, len(t)), self.start) for n, t in enumerate(targets)]
        self.finish_step(torch.cat(errors))

    def validation_step(self, movement: Movements | Tensor) -> None:
        self.log_mean("val/nrmse", self._play(movement)[1].max()[None], shown=True)

    def test_step(self, movement: Movements) -> None:
        runs, errors = self._play(movement)
        played = list(zip(_listed(movement), runs, strict=True))
        self.log_mean("test/nrmse", errors.max()[None])
        self.log_mean("test/degrees", torch.tensor([max(m.degrees_off(run) for m, run in played)]))
        for number, error in enumerate(errors if self.patterns > 1 else (), 1):
            self.log_mean(f"test/nrmse_{number}", error[None])
        self.shown = [
            (m.skeleton, {"Target": m.poses, "Free run": m.poses_from(run)}) for m, run in played
        ]
        self.disperse(lambda network: self._play(movement, network)[1].max())

    def predict_step(self, movement: Movements) -> list[Poses]:
        runs = self._play(movement)[0]
        return [m.poses_from(run) for m, run in zip(_listed(movement), runs, strict=True)]

    def write_predictions(self, blocks: list[Any], folder: Path) -> Path:
        for suffix, poses in self._numbered(_listed(blocks[0])):
            write_text(path := folder / f"generated{suffix}.amc", format_motion(poses))
        return path if self.patterns == 1 else folder

    def figures(self) -> dict[str, Figure]:
        strips = {f"motion{n}": stick_figures.strip(*s) for n, s in self._numbered(self.shown)}
        return super().figures() | strips

    def files(self) -> dict[str, bytes]:
        files = {}
        for suffix, (skeleton, poses) in self._numbered(self.shown):
            files[f"generated{suffix}.amc"] = format_motion(poses["Free run"]).encode()
            files[f"motion{suffix}.gif"] = stick_figures.animation(skeleton, poses)
        return files

    def _numbered(self, items: list[Any]) -> list[tuple[str, Any]]:
        return [(f"_{n}" * (self.patterns > 1), item) for n, item in enumerate(items, 1)]

    def _play(self, movement: Any, network: Reservoir | None = None) -> tuple[list[Tensor], Tensor]:
        """Returns the free run of each movement, and their NRMSE."""
        targets = [_scores(each) for each in _listed(movement)]
        runs = [self(len(target), network, n).cpu() for n, target in enumerate(targets)]
        errors = [(run - t).square().mean().sqrt() for run, t in zip(runs, targets, strict=True)]
        return runs, torch.stack(errors)


def _listed(movement: Any) -> list[Any]:
    return movement if isinstance(movement, list) else [movement]


def _scores(movement: Movement | Tensor) -> Tensor:
    return movement.scores if isinstance(movement, Movement) else movement.cpu()
