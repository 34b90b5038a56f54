"""Networks that learn on memristors: weights are conductances, and only pulses change them."""

import torch

from memtorch_eqprop._classes import keep_released_paths
from memtorch_eqprop._errors import InputError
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
    "Programming",
    "Reading",
    "ResistiveNetwork",
    "Solver",
    "UpdateScheme",
    "convert",
    "deploy",
    "export",
    "in_situ",
    "noise_aware",
    "reference_only",
    "usage",
]
