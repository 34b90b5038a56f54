"""Networks as dynamical systems. The rules that train them are in `learning`."""

from memtorch_eqprop.networks.census import find_equilibria
from memtorch_eqprop.networks.hopfield import HopfieldNetwork
from memtorch_eqprop.networks.kuramoto import KuramotoNetwork
from memtorch_eqprop.networks.memories import GradientNetwork, PiecewiseNetwork, RateNetwork
from memtorch_eqprop.networks.oscillators import van_der_pol
from memtorch_eqprop.networks.solver import Relaxation, Solver

__all__ = [
    "GradientNetwork",
    "HopfieldNetwork",
    "KuramotoNetwork",
    "PiecewiseNetwork",
    "RateNetwork",
    "Relaxation",
    "Solver",
    "find_equilibria",
    "van_der_pol",
]
