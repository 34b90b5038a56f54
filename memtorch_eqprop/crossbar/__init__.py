"""Arrays of conductance pairs, how they are programmed and read, and what that costs."""

from memtorch_eqprop.crossbar.array import Crossbar
from memtorch_eqprop.crossbar.export import export
from memtorch_eqprop.crossbar.programming import Programming
from memtorch_eqprop.crossbar.reading import Reading
from memtorch_eqprop.crossbar.report import Usage, usage

__all__ = ["Crossbar", "Programming", "Reading", "Usage", "export", "usage"]
