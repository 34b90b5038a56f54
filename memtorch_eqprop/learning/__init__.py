"""Learning rules. Each one only requests weight changes; the crossbars send the pulses."""

from memtorch_eqprop.learning.eqprop import EqProp
from memtorch_eqprop.learning.multipliers import Lagrangian, ModifiedEqProp, RecurrentBackprop
from memtorch_eqprop.learning.prescriptions import hebbian, pseudo_inverse, storkey

__all__ = [
    "EqProp",
    "Lagrangian",
    "ModifiedEqProp",
    "RecurrentBackprop",
    "hebbian",
    "pseudo_inverse",
    "storkey",
]
