"""A stage of the read path of your own: a chip that is read warmer than it was programmed.

memtorch-eqprop fit --config quickstart \\
    --model.reading.stages examples.temperature_stage.Temperature
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from memtorch_eqprop import DeviceModel, InputError
from memtorch_eqprop.crossbar import Read, Stage

BOLTZMANN = 8.617e-5  # eV per kelvin
ROOM = 300.0  # kelvin, at which the devices are programmed


@dataclass(frozen=True)
class Temperature(Stage):
    """Conduction is thermally activated, and the more so the lower the conductance.

    Args:
        kelvin: The temperature during reads.
        barrier: The activation energy at the bottom of the range, in eV. At the top it is zero.
    """

    kelvin: float = 330.0
    barrier: float = 0.05

    def check(self, memristor: DeviceModel) -> None:
        if memristor.ideal:
            raise InputError("An ideal device has no range for Temperature. Use a real one.")

    def conductances(self, g: Tensor, read: Read) -> Tensor:
        device = read.crossbar.memristor
        level = (g / device.parallel - device.g_min) / (device.g_max - device.g_min)
        barrier = self.barrier * (1 - level.clamp(0, 1))
        return g * torch.exp(barrier / BOLTZMANN * (1 / ROOM - 1 / self.kelvin))
