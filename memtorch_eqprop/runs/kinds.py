"""The kinds of part that a task can be given. A new kind needs only a line here."""

from collections.abc import Callable
from typing import Any, NamedTuple

from memtorch_eqprop.crossbar import Programming, Reading, UpdateScheme
from memtorch_eqprop.crossbar.programming.factory import as_programming
from memtorch_eqprop.crossbar.reading.settings import as_reading
from memtorch_eqprop.crossbar.reading.stage import Stage
from memtorch_eqprop.devices import DeviceModel, Memristor
from memtorch_eqprop.devices.sources import as_memristor
from memtorch_eqprop.learning.estimators import Estimator
from memtorch_eqprop.learning.full_force import Teaching, as_teaching
from memtorch_eqprop.networks import EnergyNetwork, Solver
from memtorch_eqprop.networks.custom import OPTIONS
from memtorch_eqprop.networks.solver import as_solver


class Kind(NamedTuple):
    """What may stand for one argument of a task, or of another part.

    Attributes:
        base: What a class that the user names must derive from, or None if none can be named.
        usual: The class whose fields are its flags otherwise. Without one, it is a single flag.
        read: Makes an object of whatever a task may have for its default, such as a name.
        supplied: If the task builds the part itself, the arguments that it passes after the first.
    """

    base: type | None = None
    usual: type | None = None
    read: Callable[[Any], Any] | None = None
    supplied: tuple[str, ...] = ()


KINDS = {
    "model.solver": Kind(None, Solver, as_solver),
    "model.memristor": Kind(DeviceModel, Memristor, as_memristor),
    "model.programming": Kind(UpdateScheme, Programming, as_programming),
    "model.reading": Kind(None, Reading, as_reading),
    "model.reading.stages": Kind(Stage),
    "model.teaching": Kind(None, Teaching, as_teaching),
    "model.estimator": Kind(Estimator),
    "model.network": Kind(EnergyNetwork, supplied=("sizes", *OPTIONS)),
}
# The settings that can name a class.
PARTS = ("model", "data", *(key for key, kind in KINDS.items() if kind.base))
