"""Which layers of a digital model go on devices. `convert` and `noise_aware` both ask here."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.nn.modules.linear import NonDynamicallyQuantizableLinear

from memtorch_eqprop._errors import InputError

Filter = Callable[[str, nn.Module], bool]
FILTERED = "the filter left it out"
RECURRENT = nn.LSTM, nn.GRU, nn.RNN, nn.LSTMCell, nn.GRUCell, nn.RNNCell
_CONVOLUTIONS = nn.Conv1d, nn.Conv2d, nn.Conv3d
# The layers that have a memristive form.
KNOWN = (
    nn.Linear,
    NonDynamicallyQuantizableLinear,
    nn.MultiheadAttention,
    *_CONVOLUTIONS,
    *RECURRENT,
)


def check_filter(filter: Any) -> None:
    if filter is not None and not callable(filter):
        raise InputError("filter must be a function of a layer's name and the layer.")


def obstacle(name: str, module: nn.Module, filter: Filter | None) -> str | None:
    """Returns why the module stays digital, or None if it goes on devices."""
    if not isinstance(module, KNOWN):
        return "it has no memristive form"
    if filter and not filter(name, module):
        return FILTERED
    # Pruning and weight norm leave the weight as a plain tensor.
    plain = [key for key, value in vars(module).items() if isinstance(value, Tensor)]
    if type(module) not in KNOWN or any("weight" in key for key in plain):
        return "it is a subclass, or computes its weight"
    if any(p.numel() == 0 for p in module.parameters()):
        return "it holds no weights"
    return None
