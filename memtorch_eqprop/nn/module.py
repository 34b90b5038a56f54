"""The link between a crossbar and torch's optimizers."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from memtorch_eqprop.crossbar import Crossbar
from memtorch_eqprop.ops.crossbar import ReadWeight

HEADROOM = 1.25  # for devices whose range is less than nominal


class MemristiveModule(nn.Module):
    """A module whose `weight` is only a request: its output depends on `crossbar` alone.

    An optimizer changes `weight`, `write` sends that change to the crossbar, and `weight` then
    shows what the devices hold.
    """

    def __init__(self, crossbar: Crossbar) -> None:
        super().__init__()
        self.weight = nn.Parameter(crossbar.baseline.clone())
        self.crossbar = crossbar
        self.register_load_state_dict_post_hook(_after_loading)

    def read(self) -> Tensor:
        """The weights in the crossbar. Their gradient goes to `weight`."""
        if not torch.compiler.is_compiling() and self._has_request():
            warnings.warn(
                f"The weight of {type(self).__name__}{tuple(self.weight.shape)} was changed but "
                "never sent to its memristors, so the layer is not learning. Wrap the optimizer: "
                "in_situ(optimizer, model). To set weights by hand, call layer.set_weight(w).",
                stacklevel=2,
            )
        c = self.crossbar
        return ReadWeight.apply(self.weight, c.g_pos, c.g_neg, c.gain)

    def write(self) -> None:
        """Sends what has changed in `weight` to the crossbar, as one write."""
        if self._has_request():
            try:
                self.crossbar.program(self.weight.detach() - self.crossbar.baseline)
            finally:
                self.refresh()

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

    @torch.no_grad()
    def refresh(self) -> None:
        """Makes `weight` show what the devices hold, dropping any unsent change."""
        self.weight.copy_(self.crossbar.baseline.copy_(self.crossbar.weight()))

    def _has_request(self) -> bool:
        return not torch.equal(self.weight, self.crossbar.baseline)


def _after_loading(module: MemristiveModule, _: Any) -> None:
    # Weights stored on another memristor have just been written anew, to somewhat different values.
    if not module._has_request():
        module.refresh()
