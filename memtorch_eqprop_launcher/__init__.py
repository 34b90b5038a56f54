"""Starts the `memtorch-eqprop` command. It is no part of the public interface.

Importing anything of memtorch_eqprop first runs its `__init__`, which spends seconds on torch.
This puts that off until a command needs it, so that help and a misspelt name are answered at once.
"""

import importlib.util
import sys
from functools import partial


def main() -> None:
    spec = importlib.util.find_spec("memtorch_eqprop")
    assert spec and spec.loader
    package = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    from memtorch_eqprop.cli import main as cli

    cli.main(finish_import=partial(spec.loader.exec_module, package))
