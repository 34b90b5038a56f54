"""LightningModules. Each one only wires data, a network, a rule and logging together."""

from memtorch_eqprop.tasks.classifier import EqPropClassifier
from memtorch_eqprop.tasks.equilibria import EquilibriumCensus
from memtorch_eqprop.tasks.oscillators import OscillatorMemory
from memtorch_eqprop.tasks.patterns import PatternMemory

__all__ = ["EqPropClassifier", "EquilibriumCensus", "OscillatorMemory", "PatternMemory"]
