"""Tasks whose network may learn in float, and only then be written to devices."""

from typing import Any, Generic, TypeVar

from torch import nn

from memtorch_eqprop.crossbar.cost.usage import crossbars
from memtorch_eqprop.data.idle import warn_if_set
from memtorch_eqprop.nn.module import MemristiveModule
from memtorch_eqprop.tasks.search import Search, narrowing
from memtorch_eqprop.tasks.task import Task

Network = TypeVar("Network", bound=nn.Module)


class TwinTask(Task, Generic[Network]):
    """A task that may train a float network, and copy its weights to a twin on devices.

    A subclass sets both attributes, and calls `write_twin` after each step.

    Attributes:
        rule: The learning rule. It trains `rule.network`.
        written: That network's twin on devices, or None if it learns in situ.
    """

    rule: Any
    written: Network | None

    @property
    def network(self) -> Network:
        """The network on devices, from which every score comes."""
        return self.written or self.rule.network

    def hardware(self) -> nn.Module:
        return self.network

    def stored_as(self, name: str) -> str:
        """A twin on devices gets the weights of the float network that it was copied from."""
        owner, _, rest = name.partition(".")
        return f"rule.network.{rest}" if owner == "written" else name

    def search_max_weight(self, search: Search) -> None:
        """Adds the range of the weights, and tries each start with a narrower one too."""
        crossbar = next(iter(crossbars(self.network).values()))
        if crossbar.memristor.ideal or not self.hparams["in_situ"]:
            return
        limit, key = crossbar.max_weight, "model.max_weight"
        better = limit * narrowing(crossbar) / 1.6  # the recipes' ranges suit fine, quiet devices
        search.around(key, limit, better, down=2, up=2)
        search.starts = [start | {key: v} for start in search.starts for v in (limit, better)]

    def report_idle(self, owner: type, *unused_by_rule: str) -> None:
        """Warns of the arguments of the class `owner` that were set and cannot act."""
        given = self.hparams
        reason = f"when model.rule is {given['rule']}. Remove it, or change that."
        warn_if_set(owner, "model", reason, **{name: given[name] for name in unused_by_rule})
        if not given["in_situ"]:
            reason = "on weights learned in float, which are scaled to fill the devices' range. "
            reason += "Remove it, or set model.in_situ."
            warn_if_set(owner, "model", reason, max_weight=given["max_weight"])

    def write_twin(self) -> None:
        for name, layer in self.written.named_children() if self.written else ():
            if isinstance(layer, MemristiveModule):
                layer.copy_from(getattr(self.rule.network, name))
