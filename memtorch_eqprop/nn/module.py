"""The link between a crossbar and torch's optimizers."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from memtorch_eqprop.crossbar import Crossbar
from memtorch_eqprop.ops.reading import ReadWeight, checked, warn_if_unsent

HEADROOM = 1.25  # for devices whose range is less than nominal


def usual_max_weight(inputs: int) -> float:
    """Eight times the largest of torch's initial weights, which leaves them room to learn."""
    return 8 / math.sqrt(inputs)


class MemristiveModule(nn.Module):
    """A module whose `weight` is only a request: its output depends on `crossbar` alone.

    An optimizer changes `weight`, `write` sends that change to the crossbar, and `weight` then
    shows what the devices hold.
    """

    def __init__(self, crossbar: Crossbar) -> None:
        super().__init__()
        self.weight = nn.Parameter(crossbar.baseline.clone())
        self.crossbar = crossbar
        self._just_written = False
        self.register_load_state_dict_post_hook(_after_loading)

    def read(self) -> Tensor:
        """The weights in the crossbar, as a read finds them. Their gradient goes to `weight`."""
        weight = self.crossbar.sensed()
        if torch.compiler.is_compiling():
            weight = checked(weight, self.weight.detach(), self.crossbar.baseline)
        elif self._just_written:  # which spares a loop that does write a pass over the weights
            self._just_written = False
        else:
            warn_if_unsent(self.weight, self.crossbar.baseline)
        return ReadWeight.apply(self.weight, weight)

    def write(self) -> None:
        """Sends what has changed in `weight` to the crossbar, as one write."""
        self.crossbar.follow(self.weight.detach())
        self._just_written = True

    def set_weight(self, weight: Tensor) -> None:
        """Writes these weights by program-and-verify."""
        self.crossbar.set_weight(weight)
        self.refresh()

    def start_over(self, weight: Tensor) -> None:
        """Writes these weights to unused devices, at the gain where they just fit."""
        self.crossbar.start_over(weight, HEADROOM * float(weight.abs().max()))
        self.refresh()

    @torch.no_grad()
    def copy_from(self, trained: "MemristiveModule") -> None:
        """Starts over with another layer's weights, and takes its bias."""
        for name, parameter in self.named_parameters():
            parameter.copy_(trained.get_parameter(name))
        self.start_over(trained.crossbar.weight())

    def refresh(self) -> None:
        """Makes `weight` show what the devices hold, dropping any unsent change."""
        self.crossbar.show(self.weight.detach())


def _after_loading(module: MemristiveModule, _: Any) -> None:
    # Weights stored on another memristor have just been written anew, to somewhat different values.
    if torch.equal(module.weight, module.crossbar.baseline):
        module.refresh()
