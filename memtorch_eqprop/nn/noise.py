"""Training off the chip, against errors that are drawn anew in each step."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.linear import NonDynamicallyQuantizableLinear

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop.crossbar import Crossbar, Reading
from memtorch_eqprop.crossbar.placement import written
from memtorch_eqprop.crossbar.reading import as_reading
from memtorch_eqprop.crossbar.sensing import compensation
from memtorch_eqprop.devices import DeviceModel, Devices, Draws
from memtorch_eqprop.devices.sources import as_memristor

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


def tight_headroom(model: DeviceModel) -> float:
    """Returns the headroom for weights that will not grow.

    It leaves room only for devices whose `g_max` is below the nominal one.
    """
    return 1 + 2 * (model.spread_of("g_max") if hasattr(model, "spread_of") else 0)


def check_filter(filter: Any) -> None:
    if filter is not None and not callable(filter):
        raise InputError("filter must be a function of a layer's name and the layer.")


def noise_aware(
    model: nn.Module,
    memristor: DeviceModel | str = "pcm",
    *,
    reading: Reading | None = None,
    filter: Callable[[str, nn.Module], bool] | None = None,
    strength: float = 1.0,
) -> nn.Module:
    """Returns a digital copy in train mode, which meets a new chip's errors in each training step.

    Those are what `deploy` would give its weights: levels, spread, stuck devices, the error of the
    write, drift and one draw of read noise. Train it with any optimizer, and then deploy it. In
    eval mode it is exact, and its state dict is that of the model.

    Args:
        model: A digital one. It is left as it is.
        memristor: A device model, a preset's name or a device file.
        reading: For its `age` and `compensate_drift`.
        filter: Takes a layer's name and the layer, and says whether it will be on devices.
        strength: A factor on the errors.
    """
    if not isinstance(model, nn.Module) or any(isinstance(m, Crossbar) for m in model.modules()):
        raise InputError(
            "noise_aware takes a digital nn.Module. For a converted one, load its state dict into "
            "the digital model with strict=False."
        )
    check_filter(filter)
    check_number("strength", strength, 0)
    device, reading = as_memristor(memristor), as_reading(reading)
    if device.ideal:
        raise InputError("An ideal device has no errors to train against. Give a real one.")
    if reading.converts or reading.wire_resistance:
        warnings.warn(
            "noise_aware draws the errors of the weights, but not those of converters or wires.",
            stacklevel=2,
        )
    result, errors = without_errors(copy.deepcopy(model)), _Errors(device, reading, strength)
    inner = {m.out_proj for m in result.modules() if isinstance(m, nn.MultiheadAttention)}
    layers = [
        module
        for name, module in result.named_modules()
        if type(module) in KNOWN and module not in inner and (not filter or filter(name, module))
    ]
    if not layers:
        raise InputError("noise_aware found no layer that could go on devices. Check the filter.")
    for layer in layers:
        layer.register_forward_pre_hook(errors.before)
        layer.register_forward_hook(errors.after, always_call=True)
    return result.train()


def trained_against(model: nn.Module) -> DeviceModel | None:
    """Returns the device that `noise_aware` was given for this model."""
    owners = (
        getattr(h, "__self__", None) for m in model.modules() for h in m._forward_hooks.values()
    )
    return next((owner.device for owner in owners if isinstance(owner, _Errors)), None)


def without_errors(model: nn.Module) -> nn.Module:
    """Removes what `noise_aware` has added, in place."""
    for hooks in (h for m in model.modules() for h in (m._forward_pre_hooks, m._forward_hooks)):
        for key in [
            k for k, hook in hooks.items() if isinstance(getattr(hook, "__self__", None), _Errors)
        ]:
            del hooks[key]
    return model


class _Anew(Draws):
    """Draws from torch's generator, so that seeds and checkpointing work as they do for dropout."""

    def normal(self, name: str | int | None = None) -> Tensor:
        return torch.randn_like(self._index)

    def uniform(self, name: str | int | None = None) -> Tensor:
        return torch.rand_like(self._index)

    def factor(self, spread: float, name: str | int | None = None) -> Tensor:
        return super().factor(spread, name) if spread else self._index.new_ones(())


class _Errors:
    """Hooks that replace each weight matrix by a copy with errors, during a layer's forward."""

    def __init__(self, device: DeviceModel, reading: Reading, strength: float) -> None:
        self.device, self.reading, self.strength = device, reading, strength

    def before(self, layer: nn.Module, _: Any) -> None:
        for owner, name, weight in _matrices(layer) if layer.training else ():
            # The errors grow with the largest weight, and the gradient knows that.
            largest = weight.abs().max()
            share = (weight / largest).detach().nan_to_num()
            vars(owner)[name] = weight + self.strength * largest * (self._seen(share) - share)

    def after(self, layer: nn.Module, *_: Any) -> None:
        for owner, name, _weight in _matrices(layer):
            vars(owner).pop(name, None)
        if isinstance(layer, nn.RNNBase):  # which keeps a list of the weights that it last used
            layer._init_flat_weights()

    def _seen(self, weight: Tensor) -> Tensor:
        """Returns weights of at most 1 as one read of a new chip finds them."""
        model, age = self.device, self.reading.age
        siemens = (model.g_max - model.g_min) / tight_headroom(model)
        wanted = siemens * weight.flatten().float().expand(model.parallel, -1)
        random = _Anew(0, like := wanted.expand(2, -1, -1))
        traits = {
            name: torch.as_tensor(t).to(like).expand_as(like)
            for name, t in vars(model.draw(random)).items()
        }
        g = written(model, Devices(**traits), wanted, "low", random)
        aged = model.aged(g, age, random) if age else g
        factor = (
            compensation(torch.sub(*g), torch.sub(*aged)) if self.reading.compensate_drift else 1
        )
        if model.reads_noisily:
            aged = aged * (1 + model.read_deviation(g, age) * random.normal())
        return (factor / siemens * torch.sub(*aged).mean(0)).view_as(weight).to(weight)


def _matrices(layer: nn.Module) -> list[tuple[nn.Module, str, Tensor]]:
    return [
        (owner, name, weight)
        for owner in layer.modules()
        for name, weight in owner.named_parameters(recurse=False)
        if "weight" in name and weight.dim() > 1 and weight.numel()
    ]
