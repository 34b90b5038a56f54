"""Phase-change memory for inference, as fitted by Nandakumar et al. 2019 and Joshi et al. 2020."""

import math
from dataclasses import dataclass

from torch import Tensor

from memtorch_eqprop.devices.memristor import Memristor
from memtorch_eqprop.ops.kernels import has_kernel
from memtorch_eqprop.ops.random import Draws

FIRST_READ, READ_TIME = 20.0, 250e-9  # seconds: after the write, and that one read takes


@has_kernel
@dataclass(frozen=True, kw_only=True)
class PhaseChange(Memristor):
    """Phase-change memory whose write error, drift and read noise depend on the conductance.

    The fits take the conductance as a share of `g_max`.

    Any `drift` and `read_noise` come on top of its own. Its single pulses were not measured.
    """

    def write_error(self, g: Tensor) -> Tensor:
        """Returns the deviation, in siemens, that a write leaves around the targets `g`."""
        share = g / self.g_max
        return (0.26348 + 1.9650 * share - 1.1731 * share**2) * self.g_max / 25

    def aged(self, g: Tensor, age: float, random: Draws) -> Tensor:
        """Returns the conductances `g`, in siemens, after `age` seconds of drift."""
        log = (g / self.g_max).clamp(min=1e-7).log()
        mean = (0.0244 - 0.0155 * log).clamp(0.049, 0.1)
        deviation = (-0.0059 - 0.0125 * log).clamp(0.008, 0.045)
        exponent = (mean + deviation * random.normal("drift").to(g.dtype)).abs()
        return super().aged(g * (1 + age / FIRST_READ) ** -exponent, age, random)

    def read_deviation(self, g: Tensor, age: float) -> Tensor:
        """Returns the relative noise of a read. It is 1/f noise, so it grows with the age."""
        size = (0.0088 / (g / self.g_max).clamp(min=1e-7) ** 0.65).clamp(max=0.2)
        growth = math.log((age + FIRST_READ + READ_TIME) / (2 * READ_TIME))
        return (size.square() * growth + self.read_noise**2).sqrt()
