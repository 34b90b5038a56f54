"""A crossbar with one device for each synapse, as a resistive network has."""

from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.crossbar import cautions
from memtorch_eqprop.crossbar.array import Crossbar
from memtorch_eqprop.crossbar.programming.factory import as_programming
from memtorch_eqprop.crossbar.reading.noise import read_variance
from memtorch_eqprop.crossbar.reading.settings import Reading, as_reading
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.ops.kernels import has_kernel
from memtorch_eqprop.ops.reading import read_noise
from memtorch_eqprop.ops.transforms import add_to

_IDEAL_TOP = 1e-4  # siemens; it stands in for the top of an ideal device's range, which has none
_UNSERVED = {
    ("input_bits", "input_range", "output_bits", "output_range"): "has no converters at its arrays",
    ("tile", "wire_resistance"): "is solved as whole arrays with perfect wires",
    ("compensate_drift",): "has no amplifier between its layers to make up for drift",
}


def range_of(model: DeviceModel) -> tuple[float, float]:
    """Returns the lowest and the highest conductance of a nominal synapse, in siemens."""
    if model.ideal:
        return 0.0, _IDEAL_TOP
    return model.parallel * model.g_min, model.parallel * model.g_max


@has_kernel
class SingleCrossbar(Crossbar):
    """Each weight is the conductance `g_pos` itself, in siemens. `g_neg` stays zero.

    `max_weight` is the top of the device's range, and cannot be chosen.
    """

    paired = False

    def _configure(self, memristor: Any, programming: Any, reading: Any, max_weight: float) -> None:
        reading = as_reading(reading)
        for names, reason in _UNSERVED.items():
            if given := [n for n in names if getattr(reading, n) != getattr(Reading, n)]:
                raise InputError(f"A resistive network {reason}. Leave out reading.{given[0]}.")
        for stage in reading.stages:
            if stage.defines("inputs", "outputs"):
                raise InputError(
                    "A resistive network is one circuit, whose arrays have no inputs or outputs "
                    f"for {type(stage).__name__} to act on. Use a stage on the conductances."
                )
        super()._configure(memristor, as_programming(programming).unpaired(), reading, 1.0)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "max_weight":
            raise InputError("These weights are conductances, so their range is the memristor's.")
        super().__setattr__(name, value)

    def rescale(self, max_weight: float) -> None:
        super().rescale(range_of(self.memristor)[1])

    def carried_over(self, weight: Tensor, max_weight: float) -> Tensor:
        """Returns the conductances, scaled from the old top of the range to this device's top.

        A factor that all conductances share changes no voltage in the circuit.
        """
        return weight * (self.max_weight / max_weight)

    @property
    def gain(self) -> float:
        return 1.0

    @property
    def acts_on_signals(self) -> bool:
        return self.memristor.reads_noisily

    def matrix(self, weight: Tensor | None = None) -> Tensor:
        """Returns the conductances during one relaxation, with its own draw of the read noise."""
        weight = self.sensed() if weight is None else weight
        if not self.memristor.reads_noisily:
            return weight
        deviation = read_variance(self, torch.stack([weight.detach(), self.g_neg])).sqrt()
        add_to(self.reads, 1)
        return (weight + deviation * read_noise(deviation, self.seed, self.reads, 0)).relu()

    def _fitting(self, weight: Tensor, tolerated: float = 0) -> Tensor:
        weight, (low, high) = self._served(weight), range_of(self.memristor)
        high = torch.inf if self.memristor.ideal else high
        cautions.report_out_of_range(weight, low, high)
        return weight.clamp(min=low)
