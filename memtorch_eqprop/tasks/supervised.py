"""What the tasks that learn from labelled examples by equilibrium propagation share."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import torch
from matplotlib.figure import Figure
from torch import Tensor

from memtorch_eqprop._errors import InputError, check_choice, check_number
from memtorch_eqprop._files import write_csv
from memtorch_eqprop.crossbar.cost.usage import crossbars
from memtorch_eqprop.data.examples import ExampleData, Examples
from memtorch_eqprop.data.images import ImageBlock
from memtorch_eqprop.drawing import figures
from memtorch_eqprop.learning.eqprop import EqProp
from memtorch_eqprop.learning.losses import LOSSES
from memtorch_eqprop.networks import HopfieldNetwork
from memtorch_eqprop.networks.base import EnergyNetwork, per_layer
from memtorch_eqprop.networks.custom import build_network, parameter_groups
from memtorch_eqprop.nn.module import MemristiveModule
from memtorch_eqprop.tasks import batches
from memtorch_eqprop.tasks.later_files import ReadsAlike
from memtorch_eqprop.tasks.rates import Schedule
from memtorch_eqprop.tasks.scores import ACCURACY, COST, RESIDUAL, TOO_COARSE, Score, dead_classes
from memtorch_eqprop.tasks.search import Search
from memtorch_eqprop.tasks.supervised_search import search_eqprop
from memtorch_eqprop.tasks.task import SPLITS, Task, each

AT_REST = 0.02  # above this mean residual, the summary says that the score is of a moving network


def dense_network(
    network: type | Mapping[str, Any] | str | None, sizes: list[int], **options: Any
) -> EnergyNetwork:
    if network is None:
        return HopfieldNetwork(sizes, **options)
    return build_network(network, sizes, **options)


class SupervisedTask(ReadsAlike, Task):
    """The base of the tasks that learn labels by equilibrium propagation.

    A subclass calls `assemble`. A batch is (inputs, labels), or a block of many minibatches from
    one of this package's data modules.
    """

    takes_optimizer = True
    scored_by: tuple[Score, ...] = (
        ACCURACY,
        Score("error", "lower", shown=False),
        COST,
        RESIDUAL,
        Score("power", "lower", unit="W"),
    )
    acts_only_in: ClassVar = {
        "fit": ("learning_rate", "decay", "nudge", "nudged_steps", "estimator"),
        "start": ("init_scale",),
    }
    reported = Task.reported + each(SPLITS, "accuracy", "error", "cost", "residual")
    reported += each(("val", "test"), "power")
    at_once: int | None = None  # how many examples relax together when they are only scored

    def assemble(
        self,
        rule: EqProp,
        shape: Sequence[int],
        outputs: int,
        learning_rate: float | list[float],
        decay: float,
        loss: str,
    ) -> None:
        check_choice("loss", loss, LOSSES)
        check_number("decay", decay, 0, 1)
        self.rule, self.shape, self.outputs = rule, tuple(shape), outputs
        self.rates = per_layer("learning_rate", learning_rate, len(parameter_groups(rule.network)))
        for rate in self.rates:
            check_number("learning_rate", rate, 0)
        if any(c.analog and not c.paired for c in crossbars(rule).values()):
            self.at_once = 100  # a resistive network draws read noise once for so many examples
        self.decay, self.loss = decay, LOSSES[loss]
        self.tested: list[tuple[Tensor, Tensor]] = []  # the answers, and what they should be

    def schedule(self) -> Schedule:
        layers = (m for m in self.rule.network.modules() if isinstance(m, MemristiveModule))
        rates = [rate * layer.rate_unit for rate, layer in zip(self.rates, layers, strict=True)]
        return Schedule(parameter_groups(self.rule.network), rates, self.decay)

    def configure_search(self, search: Search) -> None:
        inputs = self.unpack(search.first_batch())[0]
        search_eqprop(search, self.rule.network, self.rates, inputs)

    def _counts(self) -> tuple[Tensor, Tensor] | None:
        """Returns how often each class was the test's answer, and how often its label."""
        if not (self.tested and (classes := self.hparams.get("classes"))):
            return None
        answers, labels = map(torch.cat, zip(*self.tested, strict=True))
        return answers.bincount(minlength=classes), labels.bincount(minlength=classes)

    def chance_of(self, score: Score) -> float | None:
        """For the accuracy, that of always giving the commonest answer."""
        if score != ACCURACY or not (classes := self.hparams.get("classes")):
            return score.chance
        counts = self._counts()
        return int(counts[1].max()) / int(counts[1].sum()) if counts else 1 / classes

    def find_symptoms(self, metrics: Mapping[str, float]) -> dict[str, str]:
        cause = f"the learning rate is too high, or {TOO_COARSE}"
        if self.hparams.get("clip_output"):
            cause = (
                "outputs were thrown below zero, where clip_output keeps them from recovering. "
                "Large rates and coarse steps do that."
            )
        return dead_classes(*counts, cause) if (counts := self._counts()) else {}

    def summary_rows(self, metrics: Mapping[str, float], split: str) -> dict[str, str]:
        residual = metrics.get(f"{split}/residual", 0)
        remark = f"the outputs were read at a mean residual of {residual:.2g}; with more "
        remark += "--model.solver.steps, the score may differ"
        return {"not at rest": remark} if residual > AT_REST else {}

    def goal(self, labels: Tensor) -> Tensor:
        """Returns the outputs that stand for these labels."""
        return torch.nn.functional.one_hot(labels, self.outputs).to(self.dtype)

    def answer(self, output: Tensor) -> Tensor:
        """Returns the labels that these outputs stand for."""
        return output.argmax(1)

    def check_labels(self, labels: Tensor) -> Tensor:
        return batches.class_numbers(labels, self.outputs)

    def unpack(self, batch: Any, labelled: bool = True) -> tuple[Tensor, Tensor, int | None]:
        """Returns flat inputs, their labels, and the size of the minibatches if it is a block."""
        if isinstance(batch, ImageBlock | Examples):
            inputs, labels, size = batch
        else:
            parts = batches.tensors(self, batch, "(inputs, labels)", 2, 2 if labelled else 1)
            inputs, size = parts[0], None
            labels = self.check_labels(parts[1]) if labelled else inputs.new_zeros(len(inputs))
        own = tuple(inputs.shape[1:])
        # A convolution would take an image with its channels last for another image.
        turned = self.hparams.get("channels") and len(own) > 1 and own[-2:] != self.shape[-2:]
        if math.prod(own) != math.prod(self.shape) or turned:
            raise InputError(
                f"{type(self).__name__} was built for inputs of shape {self.shape}, not {own}. "
                f"Change its argument {'shape' if 'shape' in self.hparams else 'inputs'}."
            )
        return inputs.reshape(len(inputs), -1).to(self.dtype), labels, size

    def training_step(self, block: Any) -> None:
        inputs, labels, size = self.unpack(block)
        output, _, residual = self.descend(
            self.rule, inputs, self.goal(labels), loss=self.loss, batch_size=size, whole=bool(size)
        )
        self.score("train", labels, output, residual)

    def validation_step(self, block: Any) -> None:
        inputs, labels, _ = self.unpack(block)
        self.score("val", labels, *self.recall(inputs, "val"))

    def on_test_start(self) -> None:
        self.tested = []

    def test_step(self, block: Any) -> None:
        inputs, labels, _ = self.unpack(block)
        output, residual = self.recall(inputs, "test")
        self.score("test", labels, output, residual)
        self.tested.append((self.answer(output).cpu(), labels.cpu()))

    def predict_step(self, block: Any) -> Tensor:
        return self.answer(self.recall(self.unpack(block, labelled=False)[0])[0])

    def recall(self, inputs: Tensor, split: str | None = None) -> tuple[Tensor, Tensor]:
        """Relaxes the network without a nudge, and returns its outputs and their residuals.

        If `split` is given, it also logs what the network measures, such as its power.
        """
        network, rests = self.rule.network, []
        for part in inputs.split(self.at_once or len(inputs)):
            free = network.relax(part)
            rests.append((free.output, free.residual))
            for name, values in network.measure(part, free.states).items() if split else ():
                self.log_mean(f"{split}/{name}", values)
        output, residual = map(torch.cat, zip(*rests, strict=True))
        return output, residual

    def score(self, split: str, labels: Tensor, output: Tensor, residual: Tensor) -> None:
        self.score_answers(split, self.answer(output), labels)
        self.log_mean(f"{split}/cost", self.loss(output, self.goal(labels)))
        self.log_mean(f"{split}/residual", residual)

    def score_answers(self, split: str, answers: Tensor, labels: Tensor) -> None:
        self.log_mean(f"{split}/accuracy", answers == labels)
        self.log_mean(f"{split}/error", answers != labels, shown=True)

    @property
    def own_data(self) -> ExampleData | None:
        """The user's table or folder, if that is what the trainer runs on."""
        data = getattr(self._trainer, "datamodule", None)
        return data if isinstance(data, ExampleData) else None

    def write_predictions(self, blocks: list[Tensor], folder: Path) -> Path:
        answers, data = torch.cat(blocks).tolist(), self.own_data
        names = data.names if data else {"example": range(len(answers))}
        cells = map(data.decode if data else str, answers)
        rows = [[*names, "predicted"], *zip(*names.values(), cells, strict=False)]
        write_csv(folder / "predictions.csv", rows)
        return folder / "predictions.csv"

    def figures(self) -> dict[str, Figure]:
        drawn = {"conductances": figures.conductances(self)}
        if curves := self.curves("error"):
            drawn["error"] = figures.by_epoch(curves, "Error (%)", 100)
        if self.tested and self.own_data and (names := self.own_data.encoding.get("labels")):
            answers, labels = map(torch.cat, zip(*self.tested, strict=True))
            counts = (labels * len(names) + answers).bincount(minlength=len(names) ** 2)
            shown = [name[:24] for name in names]
            drawn["confusion"] = figures.confusion(counts.view(len(names), -1), shown)
        return drawn

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.own_data and type(self.own_data).__qualname__ not in checkpoint:
            raise InputError(
                "The checkpoint was trained on other data, and holds no scaling for "
                f"{self.own_data.path}. Give it data as in its training."
            )
        super().on_load_checkpoint(checkpoint)
