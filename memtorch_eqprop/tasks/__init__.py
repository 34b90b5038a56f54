"""LightningModules. Each one only wires data, a network, a rule and logging together."""

from memtorch_eqprop.tasks.classifier import EqPropClassifier
from memtorch_eqprop.tasks.elm import SequenceClassifier
from memtorch_eqprop.tasks.equilibria import EquilibriumCensus
from memtorch_eqprop.tasks.forecast import Forecaster
from memtorch_eqprop.tasks.motion import MotionGenerator
from memtorch_eqprop.tasks.oscillators import OscillatorMemory
from memtorch_eqprop.tasks.patterns import PatternMemory
from memtorch_eqprop.tasks.scores import Score
from memtorch_eqprop.tasks.search import Search
from memtorch_eqprop.tasks.table import TablePredictor
from memtorch_eqprop.tasks.task import Task
from memtorch_eqprop.tasks.waves import WaveGenerator

__all__ = [
    "EqPropClassifier",
    "EquilibriumCensus",
    "Forecaster",
    "MotionGenerator",
    "OscillatorMemory",
    "PatternMemory",
    "Score",
    "Search",
    "SequenceClassifier",
    "TablePredictor",
    "Task",
    "WaveGenerator",
]
