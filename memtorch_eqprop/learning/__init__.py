"""Learning rules. Each one only requests weight changes; the crossbars send the pulses."""

from memtorch_eqprop.learning.eqprop import EqProp
from memtorch_eqprop.learning.estimators import Estimator
from memtorch_eqprop.learning.force import Force, RecursiveLeastSquares
from memtorch_eqprop.learning.full_force import FullForce, Teaching
from memtorch_eqprop.learning.multipliers import Lagrangian, ModifiedEqProp, RecurrentBackprop
from memtorch_eqprop.learning.prescriptions import hebbian, pseudo_inverse, storkey
from memtorch_eqprop.learning.readout import Ridge, SignDelta

__all__ = [
    "EqProp",
    "Estimator",
    "Force",
    "FullForce",
    "Lagrangian",
    "ModifiedEqProp",
    "RecurrentBackprop",
    "RecursiveLeastSquares",
    "Ridge",
    "SignDelta",
    "Teaching",
    "hebbian",
    "pseudo_inverse",
    "storkey",
]
