"""Puts an existing model on memristors."""

import copy
import functools
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from memtorch_eqprop._errors import InputError, check_number, warn
from memtorch_eqprop.crossbar import Crossbar, Programming, Reading, UpdateScheme
from memtorch_eqprop.crossbar.array import LEAST_RANGE
from memtorch_eqprop.crossbar.programming.factory import as_programming
from memtorch_eqprop.crossbar.reading.settings import as_reading
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.devices.sources import as_memristor
from memtorch_eqprop.nn.chip_errors import tight_headroom
from memtorch_eqprop.nn.conv import GEOMETRY, MemristiveConv1d, MemristiveConv2d, MemristiveConv3d
from memtorch_eqprop.nn.eligibility import FILTERED, RECURRENT, check_filter, obstacle
from memtorch_eqprop.nn.linear import MemristiveLinear
from memtorch_eqprop.nn.module import HEADROOM, MemristiveModule, naming, usual_max_weight
from memtorch_eqprop.nn.noise import without_errors
from memtorch_eqprop.nn.sequence import MemristiveAttention, MemristiveRecurrent, thirds
from memtorch_eqprop.ops.torch_internals import own_children

_CONVS = {conv.digital: conv for conv in (MemristiveConv1d, MemristiveConv2d, MemristiveConv3d)}


def convert(
    model: nn.Module,
    memristor: DeviceModel | str = "tbfe",
    *,
    programming: Programming | UpdateScheme | str = "accumulate",
    reading: Reading | None = None,
    filter: Callable[[str, nn.Module], bool] | None = None,
    headroom: float | None = None,
    state_dict: Mapping[str, Any] | None = None,
) -> nn.Module:
    """Returns a copy whose linear, convolutional, attention and recurrent weights are on devices.

    The weights are written by program-and-verify, and tied ones stay tied. The copy's
    `digital_layers` gives the name of each module that keeps digital parameters, and why.

    >>> model = convert(torch.nn.Sequential(torch.nn.Linear(4, 4), torch.nn.LayerNorm(4)))
    >>> model.digital_layers
    {'1': 'LayerNorm: it has no memristive form'}

    Args:
        model: It is left as it is.
        memristor: A device model, a preset's name or a device file.
        programming: A `Programming`, a policy's name or an `UpdateScheme`, for later training.
        reading: Converters, tiles and the like; none by default.
        filter: Takes a layer's name and the layer, and says whether to convert it.
        headroom: Each layer's `max_weight` is this times its largest weight. The default is 1.25,
            or more where a new layer would have more, so that an untrained model can learn. On
            a device that is only written once, such as pcm, it is that of `deploy`.
        state_dict: Of a model that was converted alike. It is loaded in place of any writing.
    """
    if not isinstance(model, nn.Module):
        raise InputError(f"convert takes an nn.Module, not a {type(model).__name__}.")
    converter = Converter(memristor, programming, reading, filter, headroom)
    return converted(model, converter, state_dict)


def converted(
    model: nn.Module, converter: "Converter", state_dict: Mapping[str, Any] | None = None
) -> nn.Module:
    """Returns the copy that the converter makes, and warns of what it has left digital."""
    result, empty = without_errors(copy.deepcopy(model)), any(p.is_meta for p in model.parameters())
    if state_dict is not None and not any(key.endswith("crossbar.g_pos") for key in state_dict):
        result.load_state_dict(state_dict, assign=empty)  # so that the ranges suit these weights
        state_dict = None
    converter.writes = state_dict is None
    result = converter.visit("", result)
    if converter.final:
        untie_digital(result)
    for layer in converter.written:  # only now, since tied modules may have needed the old values
        layer.refresh()
    if state_dict is not None:
        untie_digital(result, state_dict)  # as in the state of a deployed model
        result.load_state_dict(state_dict, assign=empty)
    result.digital_layers = converter.digital  # type: ignore[assignment]
    if converter.matrices:
        counts = Counter(converter.digital[name] for name in converter.matrices)
        kinds = "; ".join(f"{count} of {reason}" for reason, count in counts.items())
        warn(
            f"Some weight matrices stayed digital, such as '{converter.matrices[0]}': {kinds}. "
            "model.digital_layers lists them all.",
            stacklevel=3,
        )
    elif not converter.crossbars and not converter.placed:
        cause = (
            "The filter chose no layer" if converter.filter else "The model has no layer to convert"
        )
        warn(f"{cause}, so nothing is on devices. See model.digital_layers.", stacklevel=3)
    if converter.placed:
        warn(
            f"Layers that were on devices already, such as '{converter.placed[0]}', keep their own "
            "memristor and settings. To move them to other devices, use deploy.",
            stacklevel=3,
        )
    if not all(crossbar.exact for crossbar in converter.crossbars.values()):
        _Bypasses(result)
    return result


class Converter:
    """Replaces a model's layers. The arguments are those of `convert`, and `final`.

    Attributes:
        final: Whether the model has finished learning, so that a digital module need not follow
            the devices that it is tied to.
        tight: Whether the weights will not grow, so that even a layer of zeros needs no room.
    """

    def __init__(
        self,
        memristor: DeviceModel | str,
        programming: Programming | UpdateScheme | str,
        reading: Reading | None,
        filter: Callable[[str, nn.Module], bool] | None,
        headroom: float | None,
        final: bool = False,
    ) -> None:
        if headroom is not None:
            check_number("headroom", headroom, positive=True)
        check_filter(filter)
        self.memristor, self.reading = as_memristor(memristor), as_reading(reading)
        self.reading.check(self.memristor)
        self.programming = as_programming(programming)
        self.tight = final or self.memristor.defines("write_error")
        if headroom is None and self.tight:
            headroom = tight_headroom(self.memristor)
        self.filter, self.headroom, self.final, self.writes = filter, headroom, final, True
        self.written: list[MemristiveModule] = []
        self.visited: dict[nn.Module, nn.Module] = {}
        self.crossbars: dict[Tensor, Crossbar] = {}
        self.thirds = functools.cache(thirds)  # so that tied projections stay tied
        self.placed: list[str] = []
        self.digital: dict[str, str] = {}
        self.matrices: list[str] = []  # of those, the ones that the user may expect on devices

    def visit(self, name: str, module: nn.Module) -> nn.Module:
        if module in self.visited:
            return self.visited[module]
        if isinstance(module, MemristiveModule | MemristiveRecurrent):
            self.placed.append(name)
            return module
        if reason := obstacle(name, module, self.filter):
            self.visited[module] = module
            self._keep(name, module, reason)
            return module
        with naming(name):
            new = self.visited[module] = self._replacement(module)
        new.train(module.training)
        for hooks in vars(nn.Module()):
            if "hook" in hooks and "state_dict" not in hooks and type(module) not in RECURRENT:
                setattr(new, hooks, getattr(module, hooks))
        return new

    def _keep(self, name: str, module: nn.Module, reason: str) -> None:
        whole = isinstance(module, nn.MultiheadAttention)  # it never calls its out_proj
        if own := list(module.parameters(recurse=whole)):
            self.digital[name] = f"{type(module).__name__}: {reason}"
            if reason != FILTERED and any(nn.parameter.is_lazy(p) or p.dim() > 1 for p in own):
                self.matrices.append(name)
        for key, child in own_children(module).items():
            if child is not None and not whole:
                own_children(module)[key] = self.visit(f"{name}.{key}".lstrip("."), child)
        # Their fused inference paths would take the weights without calling the layers.
        if isinstance(module, nn.TransformerEncoderLayer):
            module.activation_relu_or_gelu = 0
        if isinstance(module, nn.TransformerEncoder):
            module.use_nested_tensor = False

    def _replacement(self, old: Any) -> nn.Module:
        if isinstance(old, nn.MultiheadAttention):
            return MemristiveAttention(old, self._linear, self.thirds)
        if isinstance(old, RECURRENT):
            return MemristiveRecurrent(old, self._linear)
        if isinstance(old, nn.Linear):
            return self._linear(old.weight, old.bias)
        geometry = {name: getattr(old, name) for name in (*GEOMETRY, "padding_mode")}
        return self._layer(_CONVS[type(old)], old.weight, old.bias, **geometry)

    def _linear(self, weight: Any, bias: Any) -> MemristiveLinear:
        outputs, inputs = weight.shape
        return self._layer(MemristiveLinear, weight, bias, in_features=inputs, out_features=outputs)

    def _layer(self, kind: Any, weight: Tensor, bias: Tensor | None, **geometry: Any) -> Any:
        """Returns a memristive layer that reuses these parameters, so that tied ones stay tied."""
        largest = 0.0 if weight.is_meta else float(weight.detach().abs().max())
        usual = usual_max_weight(weight[0].numel())
        if not largest < torch.inf:
            raise InputError("Its weights hold NaN or infinity. Remove those values.")
        limit = self.headroom * largest if self.headroom else max(HEADROOM * largest, usual)
        if not (limit or (self.tight and self.writes and not weight.is_meta)):
            limit = usual
        layer = kind(
            **geometry,
            device=weight.device if self.writes else "meta",
            dtype=weight.dtype,
            memristor=self.memristor,
            programming=self.programming,
            reading=self.reading,
            max_weight=max(limit, LEAST_RANGE),
            init_scale=0,
        )
        layer.weight, layer.bias = weight, bias
        layer.init_scale, layer.headroom = 1.0, self.headroom or HEADROOM
        if self.writes and weight not in self.crossbars:
            layer.crossbar.set_weight(weight)
            self.written.append(layer)
        layer.crossbar = self.crossbars.setdefault(weight, layer.crossbar)
        return layer


def untie_digital(model: nn.Module, state: Mapping[str, Any] | None = None) -> None:
    """Gives digital modules their own copy of each parameter that they share with devices.

    With a `state`, it does so only where that holds other values for the two.
    """
    layers = [
        (name, module)
        for name, module in model.named_modules()
        if isinstance(module, MemristiveModule)
    ]
    held = {layer.weight: f"{name}.weight".lstrip(".") for name, layer in layers}
    own = {m.cell for m in model.modules() if isinstance(m, MemristiveRecurrent)}
    own.update(layer for _, layer in layers)
    copies = functools.cache(copy.deepcopy)  # so that digital modules stay tied to each other
    for prefix, module in model.named_modules():
        for name, parameter in list(module.named_parameters(recurse=False)):
            if module in own or parameter not in held:
                continue
            keys = f"{prefix}.{name}".lstrip("."), held[parameter]
            if state is None or ({*keys} <= {*state} and not state[keys[0]].equal(state[keys[1]])):
                setattr(module, name, copies(parameter))


class _Bypasses:
    """Watches a model's first call for layers whose `weight` is used without the read path."""

    def __init__(self, model: nn.Module) -> None:
        self.idle = {
            module: name
            for name, module in model.named_modules()
            if isinstance(module, MemristiveModule) and ".arrays." not in f".{name}"
        }
        self.handles = [module.register_forward_pre_hook(self.called) for module in self.idle]
        self.handles.append(model.register_forward_hook(self.report))

    def called(self, module: nn.Module, _: Any) -> None:
        if not torch.compiler.is_compiling():
            self.idle.pop(module, None)  # type: ignore[call-overload]

    def report(self, *_: Any) -> None:
        if torch.compiler.is_compiling():
            return
        for handle in self.handles:
            handle.remove()
        if self.idle:
            warn(
                f"The model did not call {', '.join(self.idle.values())}. If it uses their weights "
                "directly, it gets what the devices hold, but without the read path.",
                stacklevel=2,
            )
