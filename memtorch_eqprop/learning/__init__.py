"""Learning rules. Each one only requests weight changes; the crossbars send the pulses."""

from memtorch_eqprop.learning.eqprop import EqProp

__all__ = ["EqProp"]
