"""Arrays of conductance pairs, how they are programmed and read, and what that costs."""

from memtorch_eqprop.crossbar.array import Crossbar
from memtorch_eqprop.crossbar.cost.usage import Usage, usage
from memtorch_eqprop.crossbar.export import export
from memtorch_eqprop.crossbar.programming.base import UpdateScheme
from memtorch_eqprop.crossbar.programming.factory import Programming
from memtorch_eqprop.crossbar.programming.pulse_trains import PotentiateOnly, PulseTrains
from memtorch_eqprop.crossbar.programming.tiki_taka import Agad, TikiTaka, TikiTakaV2
from memtorch_eqprop.crossbar.programming.write import Write
from memtorch_eqprop.crossbar.reading.settings import Reading
from memtorch_eqprop.crossbar.reading.stage import Read, Stage
from memtorch_eqprop.ops.settings import Products

__all__ = [
    "Agad",
    "Crossbar",
    "PotentiateOnly",
    "Products",
    "Programming",
    "PulseTrains",
    "Read",
    "Reading",
    "Stage",
    "TikiTaka",
    "TikiTakaV2",
    "UpdateScheme",
    "Usage",
    "Write",
    "export",
    "usage",
]
