"""Networks that learn on memristors: weights are conductances, and only pulses change them."""

import importlib
from typing import TYPE_CHECKING, Any

import torch

from memtorch_eqprop._classes import keep_released_paths
from memtorch_eqprop._errors import InputError, MemtorchWarning
from memtorch_eqprop.crossbar import Programming, Reading, UpdateScheme, export, usage
from memtorch_eqprop.devices import DeviceModel, Memristor
from memtorch_eqprop.learning import EqProp
from memtorch_eqprop.networks import EnergyNetwork, HopfieldNetwork, ResistiveNetwork, Solver
from memtorch_eqprop.nn import (
    MemristiveConv1d,
    MemristiveConv2d,
    MemristiveConv3d,
    MemristiveLinear,
    convert,
    deploy,
    in_situ,
    noise_aware,
)
from memtorch_eqprop.ops.library import reference_only

if TYPE_CHECKING:
    from memtorch_eqprop.assessment.assess import assess
    from memtorch_eqprop.measurements.fit_device import fit_device
    from memtorch_eqprop.tuning.tune import tune

# These need Lightning, Optuna or matplotlib, so each is imported from its folder when first used.
_LAZY = {"assess": "assessment", "fit_device": "measurements", "tune": "tuning"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}.{name}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})


keep_released_paths()

# Lightning's save_hyperparameters puts these in checkpoints, which load with weights_only=True.
# Each device model registers itself.
torch.serialization.add_safe_globals(
    [
        *(Programming, Reading, Solver),
        (Programming, "memtorch_eqprop.crossbar.programming.Programming"),
        (Reading, "memtorch_eqprop.crossbar.reading.Reading"),
    ]
)

__all__ = [
    "DeviceModel",
    "EnergyNetwork",
    "EqProp",
    "HopfieldNetwork",
    "InputError",
    "MemristiveConv1d",
    "MemristiveConv2d",
    "MemristiveConv3d",
    "MemristiveLinear",
    "Memristor",
    "MemtorchWarning",
    "Programming",
    "Reading",
    "ResistiveNetwork",
    "Solver",
    "UpdateScheme",
    "assess",
    "convert",
    "deploy",
    "export",
    "fit_device",
    "in_situ",
    "noise_aware",
    "reference_only",
    "tune",
    "usage",
]
