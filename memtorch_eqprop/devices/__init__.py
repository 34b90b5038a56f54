"""Models of single memristors."""

from memtorch_eqprop.devices.memristor import Memristor, as_memristor

__all__ = ["Memristor", "as_memristor"]
