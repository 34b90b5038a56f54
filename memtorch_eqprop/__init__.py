"""Networks that learn on memristors: weights are conductances, and only pulses change them."""

import torch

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

# Lightning's save_hyperparameters puts these in checkpoints, which load with weights_only=True.
# Each device model registers itself.
torch.serialization.add_safe_globals([Programming, Reading, Solver])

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
    "usage",
]
