"""The heat that a read leaves in the devices."""

from dataclasses import dataclass

from torch import Tensor

from memtorch_eqprop.crossbar.reading.converters import full_scale
from memtorch_eqprop.crossbar.reading.stage import BuiltIn, Read
from memtorch_eqprop.ops.transforms import add_to


@dataclass(frozen=True)
class EnergyMeter(BuiltIn):
    """Adds V² G t to the crossbar's `read_energy`, where V is `voltage` for a full-scale input."""

    voltage: float
    duration: float
    input_range: float | None = None

    def inputs(self, x: Tensor, read: Read) -> Tensor:
        assert read.loads is not None
        energy = read.crossbar.read_energy
        drive, load = (t.to(energy.device).double() for t in (x.detach(), read.loads[0][..., None]))
        volts = self.voltage * drive / full_scale(drive, self.input_range)
        add_to(energy, self.duration * (volts.square() @ load).nansum())
        return x
