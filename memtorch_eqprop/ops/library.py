"""Loads the native kernels, and decides which tensors they take."""

import importlib.util
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

VARIABLE = "MEMTORCH_EQPROP_KERNELS"
_CHOICES = ("avx512", "avx2", "portable", "reference")


class Kernels(NamedTuple):
    name: str
    reason: str


def _load() -> Kernels:
    asked = os.environ.get(VARIABLE, "")
    if asked and asked not in _CHOICES:
        warnings.warn(f"Ignoring {VARIABLE}={asked}: use {', '.join(_CHOICES)}.", stacklevel=2)
    if asked == "reference":
        return Kernels(asked, f"{VARIABLE} asks for it")
    spec = importlib.util.find_spec("memtorch_eqprop.ops._kernels")
    if spec is None:
        reason = "the extension was not built; install GCC or Clang, then reinstall"
    else:
        try:
            torch.ops.load_library(spec.origin)
            name = torch.ops.memtorch_eqprop.instruction_set()
        except (OSError, AttributeError, RuntimeError) as error:
            reason = f"the extension does not load ({error.__cause__ or error}); reinstall"
        else:
            if name == asked:
                return Kernels(name, f"{VARIABLE} asks for it")
            return Kernels(name, "the widest instruction set that this processor runs")
    warnings.warn(f"memtorch_eqprop runs on slower plain-torch kernels: {reason}.", stacklevel=2)
    return Kernels("reference", reason)


def _load_cuda() -> Kernels:
    """They are a library of their own, so that the CPU's load where CUDA's are absent."""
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


def runs_natively(*tensors: object, cuda: bool = False) -> bool:
    """Whether an op's kernel takes these. `cuda` says that it has one for CUDA too."""
    cuda &= CUDA_KERNELS.name != "reference"
    return KERNELS.name != "reference" and all(
        isinstance(t, Tensor)
        and (t.is_cpu or (cuda and t.is_cuda))
        and t.dtype == torch.float32
        and t.numel() > 0
        for t in tensors
    )


def fake(op: str) -> Callable[[Callable[..., Any]], Any]:
    """Registers the function that gives a native op's output shapes, if the op is loaded."""
    if KERNELS.name == "reference":
        return lambda function: function
    return torch.library.register_fake(f"memtorch_eqprop::{op}")
