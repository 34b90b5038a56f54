"""The resistance of the lines inside each tile. ops/wires.py solves the circuit."""

from dataclasses import dataclass

from torch import Tensor

from memtorch_eqprop.crossbar.reading.stage import BuiltIn, Read
from memtorch_eqprop.ops.reading import behind_wires


@dataclass(frozen=True)
class Wires(BuiltIn):
    """Gives the conductances that would act on perfect wires as the true ones do on these."""

    tile: int
    wire_resistance: float

    def conductances(self, g: Tensor, read: Read) -> Tensor:
        return behind_wires(g, self.tile, self.wire_resistance, read.crossbar.memristor.g_max)
