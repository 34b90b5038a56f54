"""Layers whose weights sit on crossbars, for any torch model and optimizer."""

from memtorch_eqprop.nn.linear import MemristiveLinear
from memtorch_eqprop.nn.module import MemristiveModule
from memtorch_eqprop.nn.optim import in_situ

__all__ = ["MemristiveLinear", "MemristiveModule", "in_situ"]
