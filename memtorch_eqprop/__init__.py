"""Networks that learn on memristors: weights are conductances, and only pulses change them."""

from memtorch_eqprop.crossbar import Programming, usage
from memtorch_eqprop.devices import Memristor
from memtorch_eqprop.learning import EqProp
from memtorch_eqprop.networks import HopfieldNetwork, Solver
from memtorch_eqprop.nn import MemristiveLinear, in_situ

__all__ = [
    "EqProp",
    "HopfieldNetwork",
    "MemristiveLinear",
    "Memristor",
    "Programming",
    "Solver",
    "in_situ",
    "usage",
]
