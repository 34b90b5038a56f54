"""Starts the `memtorch-eqprop` command. It is no part of the public interface.

It makes the choices that suit a process of our own, and that a library must not make for its user.
"""

import gc
import importlib
import importlib.util
import logging
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import ModuleType
from typing import Any

# All that Lightning takes from torchmetrics, and the module that has each.
_METRICS = {"Metric": "metric", "MetricCollection": "collections"}


def _begin_import(name: str) -> tuple[ModuleType, Callable[[], None]]:
    """Returns a package whose modules can be imported, and a function that runs its `__init__`."""
    spec = importlib.util.find_spec(name)
    assert spec and spec.loader, f"{name} is not installed"
    package = sys.modules[name] = importlib.util.module_from_spec(spec)
    return package, partial(spec.loader.exec_module, package)


def _put_off_torchmetrics() -> None:
    """Its `__init__` spends a second on every metric, SciPy's signal processing and torchvision.
    It now runs when anything more is asked for."""
    if "torchmetrics" in sys.modules:
        return
    package, finish = _begin_import("torchmetrics")

    def find(name: str) -> Any:
        if name in _METRICS:
            with suppress(ImportError, AttributeError):  # another release may be laid out otherwise
                importlib.import_module("torchmetrics.utilities")  # where its import cycle starts
                return getattr(importlib.import_module(f"torchmetrics.{_METRICS[name]}"), name)
        elif name == "__version__":
            return importlib.import_module("torchmetrics.__about__").__version__
        elif name.startswith("_") and name != "__all__":
            raise AttributeError(name)
        del package.__getattr__
        finish()
        return getattr(package, name)

    vars(package).update(__getattr__=find, _logger=logging.getLogger("torchmetrics"))


def main() -> None:
    # An idle thread of GNU OpenMP spins for milliseconds by default. On a shared machine, it then
    # keeps the core from the very thread that it is waiting for.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "3000")
    _put_off_torchmetrics()
    # Our own `__init__` imports torch. Help and a misspelt name are answered without it.
    _, finish = _begin_import("memtorch_eqprop")
    from memtorch_eqprop.cli import main as cli

    try:
        cli.main(finish_import=finish)
    finally:
        gc.freeze()  # or Python would search all modules for garbage before it exits
