"""What is installed, and what will run."""

import argparse
import platform
from importlib.metadata import PackageNotFoundError, version

import torch

from memtorch_eqprop.ops.library import KERNELS


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(_: argparse.Namespace) -> None:
    packages = ("memtorch-eqprop", "torch", "torchvision", "lightning", "tensorboard")
    rows = {package: _version(package) for package in packages} | {
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "kernels": f"{KERNELS.name} ({KERNELS.reason})",
        "threads": f"{torch.get_num_threads()} (OMP_NUM_THREADS sets this)",
        "other tensors": "anything but float32 on the CPU runs on the plain-torch reference",
    }
    print("\n".join(f"{name:17}{value}" for name, value in rows.items()))
