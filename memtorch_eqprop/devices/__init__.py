"""Models of single memristors."""

from memtorch_eqprop._settings import setting
from memtorch_eqprop.devices.memristor import Memristor
from memtorch_eqprop.devices.model import DeviceModel, Devices
from memtorch_eqprop.devices.phase_change import PhaseChange
from memtorch_eqprop.ops.random import Draws

__all__ = ["DeviceModel", "Devices", "Draws", "Memristor", "PhaseChange", "setting"]
