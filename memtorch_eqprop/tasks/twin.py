"""Tasks whose network may learn in float, and only then be written to devices."""

from typing import Any, Generic, TypeVar

from torch import nn

from memtorch_eqprop.nn.module import MemristiveModule
from memtorch_eqprop.tasks.task import Task

Network = TypeVar("Network", bound=nn.Module)


class TwinTask(Task, Generic[Network]):
    """A subclass sets both attributes, and calls `write_twin` after each step.

    Attributes:
        rule: It teaches its own `network`.
        written: That network's twin on devices, or None if it learns in situ.
    """

    rule: Any
    written: Network | None

    @property
    def network(self) -> Network:
        """The one on devices, from which every score comes."""
        return self.written or self.rule.network

    def hardware(self) -> nn.Module:
        return self.network

    def write_twin(self) -> None:
        for name, layer in self.written.named_children() if self.written else ():
            if isinstance(layer, MemristiveModule):
                layer.copy_from(getattr(self.rule.network, name))
