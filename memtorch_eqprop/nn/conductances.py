"""One layer of a resistive network: a device between each pair of nodes."""

import torch
from torch import Tensor

from memtorch_eqprop._errors import check_number, warn
from memtorch_eqprop.crossbar import Programming, Reading, UpdateScheme
from memtorch_eqprop.crossbar.single import SingleCrossbar, range_of
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.devices.sources import as_memristor
from memtorch_eqprop.nn.module import MemristiveModule
from memtorch_eqprop.ops.kernels import has_kernel
from memtorch_eqprop.ops.settings import MAX_PAIRS


@has_kernel
class Conductances(MemristiveModule):
    """`weight[j, i]` is the conductance, in siemens, from node i below to node j above.

    With an `init_scale` of 1, they start uniform over the device's range. A smaller one lowers
    their mean in proportion, but leaves a few high. That contrast carries a signal onwards.
    """

    crossbar: SingleCrossbar

    def __init__(
        self,
        below: int,
        above: int,
        memristor: DeviceModel | str,
        programming: Programming | UpdateScheme | str,
        reading: Reading | None,
        init_scale: float,
    ) -> None:
        check_number("A layer's number of devices", below * above, 1, MAX_PAIRS)
        check_number("init_scale", init_scale, high=1, positive=True)
        memristor = as_memristor(memristor)
        start = _drawn(torch.empty(above, below), memristor, init_scale)
        super().__init__(SingleCrossbar(start, memristor, programming, reading))
        self._share = init_scale

    @property
    def load(self) -> float:
        """The expected total siemens between one node above and all those below, in a new layer."""
        low, high = range_of(self.crossbar.memristor)
        return self.weight.shape[1] * (low + self._share * (high - low) / 2)

    @property
    def rate_unit(self) -> float:
        """The factor for a learning rate of SGD, in siemens squared.

        With it, a step changes the outputs about as much as in an ordinary layer. The layers after
        the first see small voltages, so their factor is larger.
        """
        return (1 if self.crossbar.driven else 10) * self.load**2 / self.weight.shape[1]

    def check_rate(self, rate: float) -> None:
        if rate > max(self.crossbar.max_weight / 10, 10 * self.rate_unit):
            warn(
                f"A learning rate of {rate:g} is far too high for weights in siemens. For SGD, "
                "multiply it by each layer's rate_unit. For Adam, give the siemens of one step, "
                f"such as {self.crossbar.max_weight / 1000:.0e}."
            )

    def reset_parameters(self) -> None:
        """Makes this a new layer, on new devices that have had no pulse."""
        blank = torch.empty_like(self.weight)
        self.crossbar.renew(_drawn(blank, self.crossbar.memristor, self._share))
        self.refresh()

    def extra_repr(self) -> str:
        return f"{self.weight.shape[1]} nodes to {self.weight.shape[0]}"


def _drawn(blank: Tensor, model: DeviceModel, share: float) -> Tensor:
    """Returns random conductances, in siemens, whose mean lies `share / 2` of the way up the
    range.
    """
    low, high = range_of(model)
    return low + (high - low) * blank.uniform_() ** (2 / share - 1)
