"""LightningModules. Each one only wires data, a network, a rule and logging together."""

from memtorch_eqprop.tasks.classifier import EqPropClassifier

__all__ = ["EqPropClassifier"]
