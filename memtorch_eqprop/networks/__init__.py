"""Networks as dynamical systems. The rules that train them are in `learning`."""

from memtorch_eqprop.networks.hopfield import HopfieldNetwork
from memtorch_eqprop.networks.solver import Relaxation, Solver

__all__ = ["HopfieldNetwork", "Relaxation", "Solver"]
