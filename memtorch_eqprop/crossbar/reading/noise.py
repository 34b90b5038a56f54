"""The variation of each conductance from read to read."""

from dataclasses import dataclass

from torch import Tensor

from memtorch_eqprop.crossbar.layout import Layout
from memtorch_eqprop.crossbar.reading.stage import BuiltIn, Read
from memtorch_eqprop.ops import features


@dataclass(frozen=True)
class Noise(BuiltIn):
    """Adds the devices' noise to each sum. It is `uneven` if it depends on their conductance."""

    uneven: bool

    def features(self) -> frozenset[str]:
        return frozenset({features.UNEVEN_NOISE if self.uneven else features.NOISE})

    def outputs(self, y: Tensor, read: Read) -> Tensor:
        assert read.variance is not None and read.driven is not None
        # The sum of every device's own normal noise is normal, with the sum of their variances.
        squares = read.driven.detach().to(read.variance.dtype).square()
        deviation = (squares @ read.variance[..., read.lines, :]).sqrt()
        return y + (deviation * read.noise(deviation)).to(y.dtype)


def is_proportional(crossbar: Layout) -> bool:
    """Returns whether the noise of each side of a pair is `read_noise` times its conductance."""
    return crossbar.bank is None and not crossbar.memristor.defines("read_deviation")


def read_variance(crossbar: Layout, sides: Tensor) -> Tensor:
    """Returns the variance of each weight's read noise. Each device has its own noise.

    `sides`, of shape (2, ...), holds the part of each weight that each side of its pair gives.
    """
    model = crossbar.memristor
    if is_proportional(crossbar):
        return (model.read_noise * sides).square().sum(0)
    members = crossbar.stacked_members()
    shares = (members / members.sum(1, True)).nan_to_num()
    relative = (shares * model.read_deviation(members, crossbar.reading.age)).square().sum(1)
    return (sides.square() * relative.view_as(sides)).sum(0)
