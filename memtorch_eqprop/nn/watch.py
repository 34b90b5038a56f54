"""Warns when an optimizer's steps send no pulse to a layer."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from torch import Tensor
from torch.optim import Optimizer

from memtorch_eqprop._errors import warn
from memtorch_eqprop.crossbar.programming.silence import steps_asked, why_no_pulse
from memtorch_eqprop.nn.module import MemristiveModule

# After so many steps, a layer is reported if each asks for less than so many pulses. A first pulse
# often takes some steps, so an early warning is only for a layer that is far from it.
_PATIENCE = {10: 1e-3, 20: 1e-2, 100: math.inf}


@dataclass
class _Waiting:
    name: str
    pulses: Tensor | None = None  # before training, which writing the first weights took
    steps: int = 0
    rate: float = math.inf


class PulseWatch:
    """Follows each layer on real devices until it has had a pulse, or has been reported."""

    def __init__(self, layers: Iterable[tuple[str, MemristiveModule]]) -> None:
        self._waiting = {layer: _Waiting(name) for name, layer in layers}

    def step(self, optimizer: Optimizer) -> None:
        """Counts a step whose requests are in the layers' weights, and have not been sent yet."""
        if not self._waiting:
            return
        groups = optimizer.param_groups
        # Some optimizers have no rate, and choose their own.
        rates = {p: 1 if g.get("lr") is None else g["lr"] for g in groups for p in g["params"]}
        silent = []
        for layer, waiting in list(self._waiting.items()):
            weight, crossbar = layer.weight, layer.crossbar
            if weight not in rates or weight.grad is None or not weight.requires_grad:
                continue
            rate = float(rates[weight])
            warming_up, waiting.rate = rate > waiting.rate, rate
            if warming_up or not rate or crossbar.memristor.ideal:
                continue
            if waiting.pulses is None:
                waiting.pulses = crossbar.pulses.sum()
            waiting.steps += 1
            if waiting.steps not in _PATIENCE:  # looking at a value would make a GPU wait
                continue
            if int(crossbar.pulses.sum()) != int(waiting.pulses):
                del self._waiting[layer]
            elif cause := _cause(layer, _PATIENCE[waiting.steps]):
                silent.append((self._waiting.pop(layer), cause))
        if silent:
            (first, cause), others = silent[0], ", ".join(f"'{w.name}'" for w, _ in silent[1:])
            warn(
                f"Layer '{first.name}' has had no pulse in {first.steps} steps, so its weights do "
                f"not learn. The likely cause: {cause}"
                + (f" Other layers with no pulse: {others}." if others else "")
            )


def _cause(layer: MemristiveModule, least: float) -> str | None:
    """Returns why the layer has had no pulse, or None if it asks for at least `least` a step."""
    weight, crossbar = layer.weight, layer.crossbar
    if weight.grad is not None and not weight.grad.any():  # as behind a layer that starts at zero
        zero = "its gradient is zero. Check its inputs, and look for dead units after it."
        return zero if math.isinf(least) else None
    request = float((weight.detach() - crossbar.baseline).abs().max())
    return why_no_pulse(crossbar) if steps_asked(crossbar, request) < least else None
