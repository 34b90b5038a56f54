"""What is installed, what will run, and whether it gives the right answers here."""

import argparse
import platform
import sys
from importlib.metadata import PackageNotFoundError, version

import torch

from memtorch_eqprop.cli.installation import check_audio, check_imports
from memtorch_eqprop.cli.parity import CASES
from memtorch_eqprop.ops.library import CUDA_KERNELS, KERNELS, VARIABLE, gpu_kernels, native


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"


def _failures(device: str) -> list[str]:
    failed = []
    for name, case in CASES.items():
        try:
            case(native, torch.device(device))
        except (AssertionError, RuntimeError) as error:
            failed.append(f"On {device}, '{name}' failed: {' '.join(str(error).split())}")
    return failed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds nothing, because this command has no arguments."""


def run(_: argparse.Namespace) -> None:
    packages = ["memtorch-eqprop", "torch", "lightning", "tensorboard", "ray"]
    if _version("torchvision") != "not installed":  # not needed, but Lightning then imports it
        packages.append("torchvision")
    gpus = range(torch.cuda.device_count())
    rows = {package: _version(package) for package in packages} | {
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "kernels": f"{KERNELS.name} ({KERNELS.reason})",
        "cuda kernels": f"{CUDA_KERNELS.name} ({CUDA_KERNELS.reason})",
        "gpus": ", ".join(map(torch.cuda.get_device_name, gpus)) or "none",
        "threads": f"{torch.get_num_threads()} (OMP_NUM_THREADS sets this)",
        "other tensors": "anything but float32 runs on the plain-torch reference",
    }
    print("\n".join(f"{name:17}{value}" for name, value in rows.items()), flush=True)

    devices = ["cpu"] * (KERNELS.name != "reference")
    for number in gpus:
        if (kernels := gpu_kernels(number)).name == "reference":
            print(f"{f'cuda:{number}':17}reference ({kernels.reason})")
        else:
            devices.append(f"cuda:{number}")
    failures = []
    for device in devices:
        failures += (failed := _failures(device))
        print(f"{device:17}{len(CASES) - len(failed)} of {len(CASES)} checks match the reference")
    if failures:
        failures.append(f"Set {VARIABLE}=reference, and report this output.")
    for name, check in (("imports", check_imports), ("audio", check_audio)):
        summary, failed = check()
        print(f"{name:17}{summary}", flush=True)
        failures += failed
    if failures:
        sys.exit("\n".join(failures))
