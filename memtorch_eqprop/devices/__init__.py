"""Models of single memristors."""

from memtorch_eqprop.devices.memristor import Memristor

__all__ = ["Memristor"]
