"""Arrays of conductance pairs, how they are programmed, and what that costs."""

from memtorch_eqprop.crossbar.array import Crossbar
from memtorch_eqprop.crossbar.programming import Programming, as_programming
from memtorch_eqprop.crossbar.report import Usage, usage

__all__ = ["Crossbar", "Programming", "Usage", "as_programming", "usage"]
