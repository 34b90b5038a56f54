"""Image classification by equilibrium propagation (Zoppo et al. 2020, Fig. 5)."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop._files import write_csv
from memtorch_eqprop.crossbar.reading.settings import EXACT, Reading, as_reading
from memtorch_eqprop.data.idle import warn_if_set
from memtorch_eqprop.data.images import SIDE, ImageBlock
from memtorch_eqprop.learning.eqprop import EqProp
from memtorch_eqprop.learning.estimators import Estimator, EstimatorName
from memtorch_eqprop.networks import ConvHopfieldNetwork, Solver
from memtorch_eqprop.networks.base import EnergyNetwork
from memtorch_eqprop.networks.solver import as_solver
from memtorch_eqprop.tasks.annotations import Device, Scheme
from memtorch_eqprop.tasks.supervised import SupervisedTask, dense_network

SOLVER = Solver()


class EqPropClassifier(SupervisedTask):
    """A layered Hopfield network that learns to classify images on its devices.

    It takes batches of (inputs, labels), where a label is the number of a class, from 0.

    Args:
        classes: The number of outputs.
        hidden: The units in each dense hidden layer.
        channels: Per convolution, before the dense layers.
        kernel_size: The side of a convolution's kernel.
        pool_size: The side of the window that it is pooled over.
        max_weight: The largest weight that a pair holds, for all matrices or for each; null for
            8 / sqrt(inputs).
        init_scale: Weights start uniform within +-init_scale / sqrt(inputs).
        clip_output: Whether the outputs stay within [0, 1], like the hidden units.
        estimator: How the nudged phases are compared: one-sided, random-sign, centred, or a
            subclass of Estimator.
        nudge: The strength of the pull towards the label (beta).
        nudged_steps: The steps of a nudged phase; null for as many as in the free phase.
        learning_rate: For all layers or for each.
        decay: What the learning rates are multiplied by after each epoch.
        shape: One input's shape; for convolutions (channels, height, width).
        loss: squared-error, or cross-entropy, which has no fused kernel.
        padding: The zeros that are added on each side of a convolution's input.
        network: resistive, or a subclass of EnergyNetwork, in place of the Hopfield network.
    """

    from_data = ("classes", "shape")
    fixed = ("pool_size", "padding")

    def __init__(
        self,
        classes: int = 10,
        hidden: tuple[int, ...] = (1024,),
        channels: tuple[int, ...] = (),
        kernel_size: int = 5,
        pool_size: int = 2,
        memristor: Device = "tbfe",
        programming: Scheme = "accumulate",
        reading: Reading | Mapping[str, Any] = EXACT,
        solver: Solver | Mapping[str, Any] = SOLVER,
        max_weight: float | list[float] | None = None,
        init_scale: float = 0.7,
        clip_output: bool = False,
        estimator: EstimatorName | Estimator | Mapping[str, Any] = "centred",
        nudge: float = 0.2,
        nudged_steps: int | None = None,
        learning_rate: float | list[float] = 0.05,
        decay: float = 1.0,
        shape: tuple[int, ...] = (1, SIDE, SIDE),
        loss: Literal["squared-error", "cross-entropy"] = "squared-error",
        padding: int = 0,
        network: type | Mapping[str, Any] | str | None = None,
    ) -> None:
        super().__init__()
        options: dict[str, Any] = {
            "memristor": memristor,
            "programming": programming,
            "reading": as_reading(reading),
            "max_weight": max_weight,
            "init_scale": init_scale,
            "clip_output": clip_output,
            "solver": as_solver(solver),
        }
        sizes = [*hidden, classes]
        windows = {"kernel_size": kernel_size, "pool_size": pool_size, "padding": padding}
        for side in shape:
            check_number("shape", side, 1, whole=True)
        built: EnergyNetwork
        if channels and network is not None:
            raise InputError("model.channels is for the built-in network. Leave one of them out.")
        if channels:
            planes = (1, *shape) if len(shape) == 2 else shape
            options |= windows
            built = ConvHopfieldNetwork(planes, channels, sizes, **options)
            # The states of a convolution are large, and a few hundred of them stay in the cache.
            self.at_once = 200
        else:
            reason = "without convolutions. Set model.channels too."
            warn_if_set(EqPropClassifier, "model", reason, **windows)
            built = dense_network(network, [math.prod(shape), *sizes], **options)
        rule = EqProp(built, estimator=estimator, nudge=nudge, nudged_steps=nudged_steps)
        self.assemble(rule, shape, classes, learning_rate, decay, loss)
        self.classes = classes

    def forward(self, images: Tensor) -> Tensor:
        """Returns a score for each class, for inputs that are scaled as in training."""
        return self.rule.network(images.flatten(1))

    def predict_step(self, block: Any) -> Tensor:
        """Returns each input's predicted class. For MNIST, a second column has the true one."""
        answers = super().predict_step(block)
        return torch.stack([answers, block.labels], 1) if isinstance(block, ImageBlock) else answers

    def write_predictions(self, blocks: list[Tensor], folder: Path) -> Path:
        if blocks[0].dim() == 1:
            return super().write_predictions(blocks, folder)
        rows = [[image, *pair] for image, pair in enumerate(torch.cat(blocks).tolist())]
        write_csv(folder / "predictions.csv", [["image", "predicted", "label"], *rows])
        return folder / "predictions.csv"
