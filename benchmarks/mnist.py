"""MNIST epochs through the command line: beside eager PyTorch, and at other sizes."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch

from benchmarks import eager_hopfield
from benchmarks.race import race
from memtorch_eqprop.data.locations import data_root
from memtorch_eqprop.data.mnist import load_mnist

# A process inherits its parent's peak memory, so a small one stands in between.
_METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def through_cli(
    recipe: str, *flags: str, score: str = "test/accuracy", threads: int = 0
) -> tuple[float, float]:
    """The seconds include the progress bar, TensorBoard and the checkpoint."""
    variables = os.environ | {"OMP_NUM_THREADS": str(threads or torch.get_num_threads())}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "memtorch_eqprop", "fit", "--config", recipe]
        command += [*flags, "--trainer.default_root_dir", folder]
        peak = subprocess.check_output([sys.executable, "-c", _METER, *command], env=variables)
        metrics = json.loads(next(Path(folder).rglob("metrics.json")).read_text())
    metrics["memory"] = int(peak) / 2 ** (20 if sys.platform == "darwin" else 10)
    return metrics["train_seconds"], metrics[score]


def _beside_eager(setting: eager_hopfield.Setting, recipe: str, flags: str, repeats: int) -> str:
    train, test = load_mnist("mnist", data_root())
    x, test_x = (images.pixels.flatten(1) / 255 for images in (train, test))
    torch.manual_seed(0)
    eager = partial(eager_hopfield.run, setting, x, train.labels, test_x, test.labels)
    ours = partial(through_cli, recipe, *flags.split())
    contenders = {
        "Eager PyTorch, float": eager,
        "`ideal`": partial(ours, "--model.memristor=ideal"),
        "`tbfe`, 10% spread": ours,
    }
    return race(f"One epoch of `{recipe}`", "Test accuracy", contenders, repeats)


def run(repeats: int) -> str:
    return _beside_eager(eager_hopfield.REFERENCE, "mnist-reference", "", repeats)


def run_deep(repeats: int) -> str:
    flags = "--trainer.max_epochs=1 --data.validation=0 --data.shift=0"
    return _beside_eager(eager_hopfield.DEEP, "mnist-deep", flags, repeats)


def run_scaling(repeats: int) -> str:
    ours = partial(through_cli, "mnist-reference", score="memory")
    wide = "--model.hidden=[10240]", "--model.learning_rate=[0.05,0.005]"  # or learning runs away
    contenders = {
        "As it is, on two threads": partial(ours, threads=2),
        "One thread": partial(ours, threads=1),
        "A tenth of the examples": partial(ours, "--data.per_class=600", threads=2),
        "Ten times the hidden units": partial(ours, *wide, threads=2),
    }
    return race("`mnist-reference`", "Peak memory, MB", contenders, repeats)
