"""Loads the native kernels, and decides which tensors they take."""

import functools
import importlib.util
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from memtorch_eqprop._errors import warn
from memtorch_eqprop.ops.settings import check_records

VARIABLE = "MEMTORCH_EQPROP_KERNELS"
_CHOICES = ("avx512", "avx2", "portable", "reference")


class Kernels(NamedTuple):
    name: str
    reason: str


def _load() -> Kernels:
    asked = os.environ.get(VARIABLE, "")
    if asked and asked not in _CHOICES:
        warn(f"Ignoring {VARIABLE}={asked}: use {', '.join(_CHOICES)}.", stacklevel=2)
    if asked == "reference":
        return Kernels(asked, f"{VARIABLE} asks for it")
    spec = importlib.util.find_spec("memtorch_eqprop.ops._kernels")
    if spec is None and sys.platform == "win32":
        reason = "the extension is not built on Windows; for its speed, install under WSL"
    elif spec is None:
        reason = "the extension was not built; install GCC or Clang, then reinstall"
    else:
        try:
            torch.ops.load_library(spec.origin)
            check_records(torch.ops.memtorch_eqprop.records())
            name = torch.ops.memtorch_eqprop.instruction_set()
        except (OSError, AttributeError, RuntimeError) as error:
            reason = f"the extension does not load ({error.__cause__ or error}); reinstall"
        else:
            if name == asked:
                return Kernels(name, f"{VARIABLE} asks for it")
            return Kernels(name, "the widest instruction set that this processor runs")
    warn(f"memtorch_eqprop runs on slower plain-torch kernels: {reason}.", stacklevel=2)
    return Kernels("reference", reason)


def _load_cuda() -> Kernels:
    """Loads the CUDA kernels, and returns which kernels a GPU will run and why.

    They are a separate shared library, so the package imports on a machine without CUDA.
    """
    if KERNELS.name == "reference":
        return KERNELS
    spec = importlib.util.find_spec("memtorch_eqprop.ops._kernels")
    library = Path(str(spec and spec.origin)).with_name("_cuda.so")
    try:
        built = library.with_suffix(".txt").read_text("utf-8")
        if not built.startswith("built"):
            return Kernels("reference", built)
        if not torch.version.cuda:
            return Kernels("reference", "this torch is no CUDA build")
        torch.ops.load_library(str(library))
    except (OSError, RuntimeError) as error:
        return Kernels("reference", f"they do not load ({error.__cause__ or error}); reinstall")
    return Kernels("cuda", built)


KERNELS = _load()
CUDA_KERNELS = _load_cuda()
native: Any = torch.ops.memtorch_eqprop


@contextmanager
def reference_only() -> Iterator[None]:
    """Runs the Python definitions in place of every kernel, on all threads, inside the block.

    That is much slower, and gives the same results up to rounding.
    """
    global KERNELS
    loaded, KERNELS = KERNELS, Kernels("reference", "reference_only() asks for it")
    try:
        yield
    finally:
        KERNELS = loaded


def _serves(architecture: str, capability: tuple[int, int]) -> bool:
    """Whether code for one of CMake's CUDA architectures, such as 80-real, runs on such a GPU."""
    found = re.fullmatch(r"(\d+)(\d)([af]?)(-real|-virtual)?", architecture)
    if not found:  # a name such as native, which an old CMake does not spell out
        return True
    built = int(found[1]), int(found[2])
    if found[3] == "a":
        return capability == built
    # Machine code serves the rest of its generation. PTX is compiled for any later GPU.
    one_generation = found[3] == "f" or found[4] == "-real"
    return capability >= built and (capability[0] == built[0] or not one_generation)


def gpu_kernels(index: int) -> Kernels:
    """Returns which kernels this GPU runs, and why. The build may hold no code for it."""
    if CUDA_KERNELS.name == "reference":
        return CUDA_KERNELS
    major, minor = torch.cuda.get_device_capability(index)
    architectures = CUDA_KERNELS.reason.rpartition(" for ")[2].split(", ")
    if any(_serves(architecture, (major, minor)) for architecture in architectures):
        return CUDA_KERNELS
    return Kernels(
        "reference",
        f"it has compute capability {major}.{minor}, but the kernels were {CUDA_KERNELS.reason}; "
        f"reinstall with CUDAARCHS={major}{minor} and an nvcc that supports it",
    )


@functools.cache
def _has_kernels(index: int) -> bool:
    kernels = gpu_kernels(index)
    if kernels.name == "reference":
        message = f"cuda:{index} runs on slower plain-torch kernels: {kernels.reason}."
        warn(message, stacklevel=2)
    return kernels.name != "reference"


def runs_natively(*tensors: object, cuda: bool = False) -> bool:
    """Returns whether a native kernel takes these tensors. `cuda` says that the op has a CUDA
    one.
    """
    cuda &= CUDA_KERNELS.name != "reference"
    for t in tensors:
        if not (isinstance(t, Tensor) and t.dtype is torch.float32 and t.numel()):
            return False
        if not (t.is_cpu or (cuda and t.is_cuda and _has_kernels(t.device.index))):
            return False
    return KERNELS.name != "reference"


def fake(op: str) -> Callable[[Callable[..., Any]], Any]:
    """Returns a decorator that registers a native op's output shapes, if the op is loaded."""
    if KERNELS.name == "reference":
        return lambda function: function
    return torch.library.register_fake(f"memtorch_eqprop::{op}")
