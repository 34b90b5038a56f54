"""An epoch of `mnist-reference` through the command line, beside eager PyTorch."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

from benchmarks import eager_hopfield
from benchmarks.race import race
from memtorch_eqprop.data.locations import data_root
from memtorch_eqprop.data.mnist import load_mnist


def through_cli(*flags: str) -> tuple[float, float]:
    """The seconds include the progress bar, TensorBoard and the checkpoint."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "memtorch_eqprop", "fit", "--config", "mnist-reference"]
        command += [*flags, "--trainer.default_root_dir", folder]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        metrics = json.loads(next(Path(folder).rglob("metrics.json")).read_text())
    return metrics["train_seconds"], metrics["test/accuracy"]


def run(repeats: int) -> str:
    train, test = load_mnist("mnist", data_root())
    x, test_x = (images.pixels.flatten(1) / 255 for images in (train, test))
    torch.manual_seed(0)
    contenders = {
        "Eager PyTorch, float": lambda: eager_hopfield.run(x, train.labels, test_x, test.labels),
        "`ideal`": lambda: through_cli("--model.memristor", "ideal"),
        "`tbfe`, 10% spread": through_cli,
    }
    return race("One epoch of `mnist-reference`", "Test accuracy", contenders, repeats)
