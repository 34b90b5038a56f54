"""The change of the conductances between the write and the read."""

from dataclasses import dataclass

import torch
from torch import Tensor

from memtorch_eqprop.crossbar.reading.stage import BuiltIn, Read
from memtorch_eqprop.ops import features
from memtorch_eqprop.ops.reading import after_drift


@dataclass(frozen=True)
class Drift(BuiltIn):
    """Ages each device by `age` seconds."""

    age: float

    def features(self) -> frozenset[str]:
        return frozenset({features.DRIFT})

    def conductances(self, g: Tensor, read: Read) -> Tensor:
        crossbar, model = read.crossbar, read.crossbar.memristor
        if crossbar.bank is not None or model.defines("aged"):
            return g * self._share_left(read).view_as(g)
        return after_drift(g, crossbar.seed, self.age, model.drift, model.drift_spread)

    @torch.compiler.disable
    def _share_left(self, read: Read) -> Tensor:
        members = read.crossbar.stacked_members()
        aged = read.crossbar.memristor.aged(members, self.age, read.traits(members))
        return (aged.sum(1) / members.sum(1)).nan_to_num()


def compensation(fresh: Tensor, aged: Tensor) -> Tensor:
    """Returns the factor that restores the mean size of these weights, or of any multiples."""
    return (fresh.abs().sum() / aged.abs().sum()).nan_to_num(1.0, 1.0)
