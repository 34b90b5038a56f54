"""Times the scripts of energy-based-learning, if ENERGY_BASED_LEARNING names a checkout of it.

Its script builds its own network. We give it images that are already tensors and leave out its
statistics, both of which make it faster. It trains on a tenth of an epoch, which is then scaled up.
"""

import os
import runpy
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

from torch.utils.data import DataLoader, TensorDataset

from benchmarks.race import Contender
from memtorch_eqprop.data.locations import data_root
from memtorch_eqprop.data.mnist import load_mnist

VARIABLE = "ENERGY_BASED_LEARNING"
SHARE = 10


def contenders(setting: str) -> dict[str, Contender]:
    """`setting` is dhn-1h or drn-1h. Its accuracy is not measured."""
    return {"energy-based-learning": partial(_epoch, setting)} if os.environ.get(VARIABLE) else {}


def _epoch(setting: str) -> tuple[float, float]:
    seconds = subprocess.check_output([sys.executable, "-m", __name__, setting])
    return SHARE * float(seconds.split()[-1]), float("nan")


def _loaders(_: str, batch_size: int, **__: Any) -> tuple[DataLoader[Any], ...]:
    pixels, labels = load_mnist("mnist", data_root())[0]
    images = TensorDataset(pixels[::SHARE, None] / 255, labels[::SHARE])
    return (DataLoader(images, batch_size, shuffle=True),) * 2


def _monitor(energy: Any, cost: Any, trainer: Any, *_: Any) -> SimpleNamespace:
    def run(*_: Any, **__: Any) -> None:
        start = time.perf_counter()
        trainer.run(False)
        print(time.perf_counter() - start)

    return SimpleNamespace(run=run)


if __name__ == "__main__":
    root, name = Path(os.environ[VARIABLE]), sys.argv[1]
    sys.path.insert(0, str(root))
    sys.argv[1:] = ["--model", name]
    with (
        mock.patch("datasets.load_dataloaders", _loaders),
        mock.patch("training.monitor.Monitor", _monitor),
    ):
        runpy.run_path(str(root / "papers" / "fast-drn" / f"{name[:3]}.py"), run_name="__main__")
