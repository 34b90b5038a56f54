"""Image classification by equilibrium propagation (Zoppo et al. 2020, Fig. 5)."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from memtorch_eqprop._errors import check_number
from memtorch_eqprop._files import write_text
from memtorch_eqprop.crossbar import Programming
from memtorch_eqprop.data.images import SIDE, ImageBlock
from memtorch_eqprop.devices import Memristor
from memtorch_eqprop.learning.eqprop import EqProp, Estimator
from memtorch_eqprop.networks import HopfieldNetwork, Solver
from memtorch_eqprop.networks.solver import as_solver
from memtorch_eqprop.tasks import figures
from memtorch_eqprop.tasks.task import Task

SOLVER = Solver()


class EqPropClassifier(Task):
    """A layered Hopfield network that learns to classify images on its devices.

    Args:
        classes: The number of outputs.
        hidden: The units in each hidden layer.
        max_weight: The largest weight that a pair holds, for all matrices or for each; null for
            8 / sqrt(inputs).
        init_scale: Weights start uniform within +-init_scale / sqrt(inputs).
        clip_output: Whether the outputs stay within [0, 1], like the hidden units.
        estimator: How the nudged phases are compared: one-sided, random-sign or centred.
        nudge: The strength of the pull towards the label (beta).
        nudged_steps: The steps of a nudged phase; null for as many as in the free phase.
        learning_rate: For all layers or for each.
        decay: What the learning rates are multiplied by after each epoch.
    """

    from_data = ("classes",)

    def __init__(
        self,
        classes: int = 10,
        hidden: tuple[int, ...] = (1024,),
        memristor: Memristor | str = "tbfe",
        programming: Programming | str = "accumulate",
        solver: Solver | Mapping[str, Any] = SOLVER,
        max_weight: float | list[float] | None = None,
        init_scale: float = 0.7,
        clip_output: bool = False,
        estimator: Estimator = "centred",
        nudge: float = 0.2,
        nudged_steps: int | None = None,
        learning_rate: float | list[float] = 0.05,
        decay: float = 1.0,
    ) -> None:
        super().__init__()
        self.remember(locals())
        network = HopfieldNetwork(
            [SIDE * SIDE, *hidden, classes],
            memristor=memristor,
            programming=programming,
            max_weight=max_weight,
            init_scale=init_scale,
            clip_output=clip_output,
            solver=as_solver(solver),
        )
        self.rule = EqProp(network, estimator=estimator, nudge=nudge, nudged_steps=nudged_steps)
        self.rates = network.per_layer("learning_rate", learning_rate)
        for rate in self.rates:
            check_number("learning_rate", rate, 0)
        check_number("decay", decay, 0, 1)
        self.classes, self.decay = classes, decay

    def forward(self, images: Tensor) -> Tensor:
        """A score for each class, for images of 784 pixels from 0 to 1."""
        return self.rule.network(images.flatten(1))

    def training_step(self, block: ImageBlock) -> None:
        rates = [rate * self.decay**self.current_epoch for rate in self.rates]
        output, residual = self.rule.train_sgd(
            block.images, self._target(block), batch_size=block.batch_size, rate=rates
        )
        self.count_step()
        self._score("train", block, output, residual)

    def validation_step(self, block: ImageBlock) -> None:
        free = self.rule.network.relax(block.images)
        self._score("val", block, free.output, free.residual)

    def test_step(self, block: ImageBlock) -> None:
        free = self.rule.network.relax(block.images)
        self._score("test", block, free.output, free.residual)

    def predict_step(self, block: ImageBlock) -> Tensor:
        return torch.stack([self(block.images).argmax(1), block.labels], 1)

    def write_predictions(self, blocks: list[Tensor], folder: Path) -> Path:
        rows = [f"{i},{a},{b}\n" for i, (a, b) in enumerate(torch.cat(blocks).tolist())]
        write_text(folder / "predictions.csv", "image,predicted,label\n" + "".join(rows))
        return folder / "predictions.csv"

    def figures(self) -> dict[str, Figure]:
        drawn = {"conductances": figures.conductances(self)}
        if curves := self.curves("error"):
            drawn["error"] = figures.by_epoch(curves, "Error (%)", 100)
        return drawn

    def _target(self, block: ImageBlock) -> Tensor:
        return torch.nn.functional.one_hot(block.labels, self.classes).to(self.dtype)

    def _score(self, split: str, block: ImageBlock, output: Tensor, residual: Tensor) -> None:
        right = output.argmax(1) == block.labels
        self.log_mean(f"{split}/accuracy", right)
        self.log_mean(f"{split}/error", ~right, shown=True)
        self.log_mean(f"{split}/cost", (output - self._target(block)).square().sum(1) / 2)
        self.log_mean(f"{split}/residual", residual)
