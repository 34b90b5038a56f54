"""Networks as dynamical systems. The rules that train them are in `learning`."""

from memtorch_eqprop.networks.base import EnergyNetwork
from memtorch_eqprop.networks.census import find_equilibria
from memtorch_eqprop.networks.convolutional import ConvHopfieldNetwork
from memtorch_eqprop.networks.elm import EchoStateNetwork, TemporalProjection
from memtorch_eqprop.networks.hopfield import HopfieldNetwork
from memtorch_eqprop.networks.kuramoto import KuramotoNetwork
from memtorch_eqprop.networks.memories import GradientNetwork, PiecewiseNetwork, RateNetwork
from memtorch_eqprop.networks.oscillators import van_der_pol
from memtorch_eqprop.networks.reservoir import Reservoir
from memtorch_eqprop.networks.resistive import ResistiveNetwork
from memtorch_eqprop.networks.solver import Relaxation, Solver

__all__ = [
    "ConvHopfieldNetwork",
    "EchoStateNetwork",
    "EnergyNetwork",
    "GradientNetwork",
    "HopfieldNetwork",
    "KuramotoNetwork",
    "PiecewiseNetwork",
    "RateNetwork",
    "Relaxation",
    "Reservoir",
    "ResistiveNetwork",
    "Solver",
    "TemporalProjection",
    "find_equilibria",
    "van_der_pol",
]
