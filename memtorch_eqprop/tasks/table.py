"""Predicting a class or a number from a row of features, by equilibrium propagation."""

from collections.abc import Mapping
from typing import Any, Literal

import torch
from matplotlib.figure import Figure
from torch import Tensor, distributed

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.crossbar.reading.settings import EXACT, Reading, as_reading
from memtorch_eqprop.drawing import figures, regression
from memtorch_eqprop.learning.eqprop import EqProp
from memtorch_eqprop.learning.estimators import Estimator, EstimatorName
from memtorch_eqprop.networks import ResistiveNetwork, Solver
from memtorch_eqprop.networks.solver import as_solver
from memtorch_eqprop.tasks.annotations import Device, Scheme
from memtorch_eqprop.tasks.scores import ACCURACY, R2, Score
from memtorch_eqprop.tasks.supervised import SupervisedTask, dense_network
from memtorch_eqprop.tasks.task import each

SOLVER = Solver()


class TablePredictor(SupervisedTask):
    """A layered Hopfield network that learns a table's target on its devices.

    It takes batches of (inputs, targets). A target is the number of a class, from 0, or else a
    standard score: a value minus the mean, divided by the standard deviation.

    Args:
        inputs: The number of features.
        classes: How many there are; null to predict a number.
        hidden: The units in each hidden layer.
        max_weight: The largest weight that a pair holds, for all matrices or for each; null for
            8 / sqrt(inputs).
        init_scale: Weights start uniform within +-init_scale / sqrt(inputs).
        clip_output: Whether the outputs stay within [0, 1]. A number then stays within three
            standard deviations of the mean.
        estimator: How the nudged phases are compared: one-sided, random-sign, centred, or a
            subclass of Estimator.
        nudge: The strength of the pull towards the target (beta).
        nudged_steps: The steps of a nudged phase; null for as many as in the free phase.
        learning_rate: For all layers or for each.
        decay: What the learning rates are multiplied by after each epoch.
        loss: squared-error, or for classes cross-entropy, which has no fused kernel.
        network: resistive, or a subclass of EnergyNetwork, in place of the Hopfield network.
    """

    from_data = ("inputs", "classes")
    fixed = ("clip_output",)
    scored_by = (*SupervisedTask.scored_by, R2, Score("rmse", "lower"))
    reported = SupervisedTask.reported + each(("val", "test"), "r2", "rmse")

    def __init__(
        self,
        inputs: int,
        classes: int | None = None,
        hidden: tuple[int, ...] = (128,),
        memristor: Device = "tbfe",
        programming: Scheme = "accumulate",
        reading: Reading | Mapping[str, Any] = EXACT,
        solver: Solver | Mapping[str, Any] = SOLVER,
        max_weight: float | list[float] | None = None,
        init_scale: float = 0.3,
        clip_output: bool = False,
        estimator: EstimatorName | Estimator | Mapping[str, Any] = "centred",
        nudge: float = 0.2,
        nudged_steps: int | None = None,
        learning_rate: float | list[float] = 0.1,
        decay: float = 1.0,
        loss: Literal["squared-error", "cross-entropy"] = "squared-error",
        network: type | Mapping[str, Any] | str | None = None,
    ) -> None:
        super().__init__()
        if classes is None and loss == "cross-entropy":
            raise InputError("The target holds numbers, but cross-entropy is a loss for classes.")
        built = dense_network(
            network,
            [inputs, *hidden, 1 if classes is None else classes],
            memristor=memristor,
            programming=programming,
            reading=as_reading(reading),
            max_weight=max_weight,
            init_scale=init_scale,
            clip_output=clip_output,
            solver=as_solver(solver),
        )
        rule = EqProp(built, estimator=estimator, nudge=nudge, nudged_steps=nudged_steps)
        self.assemble(rule, (inputs,), classes or 1, learning_rate, decay, loss)
        self.classes, unused = classes, R2 if classes else ACCURACY
        self.scored_by = tuple(score for score in self.scored_by if score != unused)
        clipped = clip_output and not isinstance(built, ResistiveNetwork)
        # The output that stands for the mean, and for one standard deviation more.
        self.centre, self.amplitude = (0.5, 1 / 6) if clipped else (0.0, 1.0)
        self._scored: list[Tensor] = []

    def forward(self, inputs: Tensor) -> Tensor:
        """Returns a score for each class, or else each row's prediction as a standard score."""
        output = self.rule.network(inputs.flatten(1))
        return output if self.classes else self.answer(output)

    def goal(self, labels: Tensor) -> Tensor:
        if self.classes:
            return super().goal(labels)
        return self.centre + self.amplitude * labels[:, None].to(self.dtype)

    def answer(self, output: Tensor) -> Tensor:
        if self.classes:
            return super().answer(output)
        return (output[:, 0] - self.centre) / self.amplitude

    def check_labels(self, labels: Tensor) -> Tensor:
        if self.classes:
            return super().check_labels(labels)
        if labels.numel() != len(labels) or not labels.is_floating_point():
            raise InputError(
                "Each target must be a single float. For classes, set the argument classes."
            )
        return labels.flatten()

    def score_answers(self, split: str, answers: Tensor, labels: Tensor) -> None:
        if self.classes:
            super().score_answers(split, answers, labels)
        elif split != "train":
            self._scored.append(torch.stack([answers.cpu().double(), labels.cpu().double()]))

    def on_validation_epoch_end(self) -> None:
        self._log_fit("val")

    def on_test_epoch_end(self) -> None:
        self._log_fit("test")

    def _log_fit(self, split: str) -> None:
        """Logs R^2 and the RMSE of the whole split, since neither is a mean over batches."""
        if not self._scored:
            return
        parts = [torch.cat(self._scored, 1)] * self.trainer.world_size
        if len(parts) > 1:
            distributed.all_gather_object(parts, parts[0])
        (answers, targets), self._scored = torch.cat(parts, 1), []
        error, variance = float((answers - targets).square().mean()), float(targets.var(False))
        unit = self.own_data.encoding["deviation"] if self.own_data else 1
        shared = len(parts) > 1
        r2 = 1 - error / variance if variance else torch.nan
        self.log(f"{split}/r2", r2, prog_bar=True, sync_dist=shared)
        self.log(f"{split}/rmse", unit * error**0.5, sync_dist=shared)

    def figures(self) -> dict[str, Figure]:
        drawn = super().figures()
        if self.classes:
            return drawn
        if curves := self.curves("cost"):
            drawn["cost"] = figures.by_epoch(curves, "Cost")
        if self.tested:
            own = self.own_data.encoding if self.own_data else {}
            answers, targets = (
                own.get("mean", 0) + own.get("deviation", 1) * torch.cat(parts).double()
                for parts in zip(*self.tested, strict=True)
            )
            drawn["fit"] = regression.against_truth(answers, targets, own.get("target", "target"))
        return drawn
