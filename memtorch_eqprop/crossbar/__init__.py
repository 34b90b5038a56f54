"""Arrays of conductance pairs, how they are programmed and read, and what that costs."""

from memtorch_eqprop.crossbar.array import Crossbar
from memtorch_eqprop.crossbar.export import export
from memtorch_eqprop.crossbar.programming import Programming, as_programming
from memtorch_eqprop.crossbar.reading import Reading, as_reading
from memtorch_eqprop.crossbar.report import Usage, usage

__all__ = [
    "Crossbar",
    "Programming",
    "Reading",
    "Usage",
    "as_programming",
    "as_reading",
    "export",
    "usage",
]
