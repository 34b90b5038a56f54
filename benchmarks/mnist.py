"""MNIST epochs through the command line: beside eager PyTorch, and at other sizes."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch

from benchmarks import eager_hopfield, ebl
from benchmarks.commands import PROGRAM
from benchmarks.race import Contender, race
from memtorch_eqprop.crossbar.programming.base import NAMED
from memtorch_eqprop.crossbar.programming.factory import scheme_path
from memtorch_eqprop.data.locations import data_root
from memtorch_eqprop.data.mnist import load_mnist
from memtorch_eqprop.ops.library import VARIABLE

# A process inherits its parent's peak memory, so a small one stands in between.
_METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_NOISY = (
    "--model.memristor.read_noise=0.01 --model.reading.input_bits=8 --model.reading.output_bits=8"
)
_SCALED = {
    **{
        name: ["mnist-reference", f"--model.programming={name}"]
        for name in ("accumulate", *filter(scheme_path, NAMED))
    },
    "Noisy reads": ["mnist-reference", *_NOISY.split()],
    "Resistive": ["mnist-resistive", "--data.shift=0"],
}
_WIDE_RATES = {"mnist-reference": ["--model.learning_rate=[0.05,0.005]"]}  # or learning runs away


def through_cli(
    recipe: str, *flags: str, score: str = "test/accuracy", threads: int = 0, kernels: str = ""
) -> tuple[float, float]:
    """The seconds include the progress bar, TensorBoard and the checkpoint."""
    variables = os.environ | {"OMP_NUM_THREADS": str(threads or torch.get_num_threads())}
    variables |= {VARIABLE: kernels} if kernels else {}
    with tempfile.TemporaryDirectory() as folder:
        command = [PROGRAM, "fit", "--config", recipe]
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
    contenders: dict[str, Contender] = {
        "Eager PyTorch, float": eager,
        "`ideal`": partial(ours, "--model.memristor=ideal"),
        "`tbfe`, 10% spread": ours,
    }
    contenders |= ebl.contenders("dhn-1h") if recipe == "mnist-reference" else {}
    return race(f"One epoch of `{recipe}`", "Test accuracy", contenders, repeats)


def run(repeats: int) -> str:
    return _beside_eager(eager_hopfield.REFERENCE, "mnist-reference", "", repeats)


def run_deep(repeats: int) -> str:
    flags = "--trainer.max_epochs=1 --data.validation=0 --data.shift=0"
    return _beside_eager(eager_hopfield.DEEP, "mnist-deep", flags, repeats)


def run_convolutions(repeats: int) -> str:
    ours = partial(through_cli, "mnist-conv", "--trainer.max_epochs=1", "--data.validation=0")
    contenders = {"Plain torch": partial(ours, kernels="reference"), "The kernels": ours}
    return race("One epoch of `mnist-conv`", "Test accuracy", contenders, repeats)


def run_scaling(repeats: int) -> str:
    """Each kind of work on a tenth of an epoch, with its usual hidden layer and ten times that."""
    ours = partial(through_cli, score="memory")
    short = "--trainer.max_epochs=1", "--data.validation=0", "--data.per_class=600"
    threads = {
        f"{n} thread{'s' * (n > 1)}": partial(ours, "mnist-reference", threads=n) for n in (2, 1)
    }
    tables = [race("An epoch of `mnist-reference`", "Peak memory, MB", threads, repeats)]
    for name, (recipe, *flags) in _SCALED.items():
        usual = partial(ours, recipe, *short, *flags)
        wide = partial(usual, "--model.hidden=[10240]", *_WIDE_RATES.get(recipe, ()))
        contenders = {"1,024 hidden units": usual, "10,240": wide}
        tables.append(race(name, "Peak memory, MB", contenders, repeats))
    return "\n\n".join(tables)
