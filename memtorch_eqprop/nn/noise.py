"""Training off the chip, against errors that are drawn anew in each step."""

import copy
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import get_device_states, set_device_states

from memtorch_eqprop._errors import InputError, NoEffectWarning, check_number, warn
from memtorch_eqprop.crossbar import Crossbar, Reading
from memtorch_eqprop.crossbar.reading.settings import as_reading
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.devices.sources import as_memristor
from memtorch_eqprop.nn.chip_errors import on_new_chip
from memtorch_eqprop.nn.eligibility import FILTERED, Filter, check_filter, obstacle
from memtorch_eqprop.ops.torch_internals import backward_pass, forward_hooks, transforming

_LEFT_OUT = "_left_digital_by_filter"  # a mark on a layer, since a filter may not be picklable
_MOST_REUSES = 16_384  # of weights, from a forward pass to its backward, under checkpointing


def noise_aware(
    model: nn.Module,
    memristor: DeviceModel | str = "pcm",
    *,
    reading: Reading | None = None,
    filter: Filter | None = None,
    strength: float = 1.0,
) -> nn.Module:
    """Returns a digital copy in train mode, which meets a new chip's errors in each training step.

    Those are what `deploy` would give its weights: every flaw of the write, drift and one draw of
    read noise. Train it with any optimizer, and then deploy it. In eval mode it is exact, and its
    state dict is that of the model.

    Args:
        model: A digital one. It is left as it is.
        memristor: A device model, a preset's name or a device file.
        reading: For its `age`, `compensate_drift` and those `stages` that act on conductances.
        filter: Takes a layer's name and the layer, and says whether it will be on devices.
            `deploy` remembers the answers.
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
    missed = [type(s).__name__ for s in reading.stages if s.defines("inputs", "outputs")]
    if reading.converts or reading.wire_resistance:
        missed.append("converters or wires")
    if missed:
        text = f"noise_aware draws the errors of the weights, but not those of {', '.join(missed)}."
        warn(NoEffectWarning(text, "reading"), stacklevel=2)
    result, errors = without_errors(copy.deepcopy(model)), _Errors(device, reading, strength)
    attention = [m for m in result.modules() if isinstance(m, nn.MultiheadAttention)]
    inner = {part for m in attention for child in m.children() for part in child.modules()}
    layers = set()
    for name, module in result.named_modules():
        if module in inner:
            continue
        if (reason := obstacle(name, module, filter)) is None:
            layers.add(module)
        elif reason == FILTERED:
            vars(module)[_LEFT_OUT] = True
    if not layers:
        raise InputError("noise_aware found no layer that could go on devices. Check the filter.")
    for module in result.modules():
        has_forward = type(module).forward is not nn.Module.forward
        if has_forward and not layers.isdisjoint(module.modules()):
            vars(module)["forward"] = _Forward(module, errors, module in layers)
    return result.train()


def trained_against(model: nn.Module) -> DeviceModel | None:
    """Returns the device that `noise_aware` was given for this model."""
    for module in model.modules():
        if isinstance(forward := vars(module).get("forward"), _Forward):
            return forward.errors.device
        for hook in filter(_is_ours, forward_hooks(module)[1].values()):
            return hook.__self__.device
    return None


def remembered_filter(model: nn.Module) -> Filter | None:
    """Returns a filter that leaves out the layers which that of `noise_aware` left out, if any."""
    names = {name for name, module in model.named_modules() if _LEFT_OUT in vars(module)}
    return (lambda name, _: name not in names) if names else None


def without_errors(model: nn.Module) -> nn.Module:
    """Removes what `noise_aware` has added, in place."""
    for module in model.modules():
        vars(module).pop(_LEFT_OUT, None)
        if isinstance(forward := vars(module).get("forward"), _Forward):
            del module.forward
            if forward.own:
                module.forward = forward.own
        for hooks in forward_hooks(module):
            for key in [key for key, hook in hooks.items() if _is_ours(hook)]:
                del hooks[key]
    return model


def _is_ours(hook: Any) -> bool:
    return isinstance(getattr(hook, "__self__", None), _Errors)


class _Forward:
    """Stands in for the forward of a layer that meets errors, or of a module that holds some.

    Hooks would not do: torch runs none after a KeyboardInterrupt, so the errors would stay.
    """

    def __init__(self, module: nn.Module, errors: "_Errors", is_layer: bool) -> None:
        self.module, self.errors, self.is_layer = module, errors, is_layer
        self.own = vars(module).get("forward")  # one that the user had set on the instance

    @property
    def __wrapped__(self) -> Any:
        """The forward itself, by which `inspect.signature` finds its arguments."""
        return self.own or MethodType(type(self.module).forward, self.module)

    @property
    def __code__(self) -> Any:
        """That of the forward itself, which `torch.export` asks for."""
        return self.__wrapped__.__code__

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        module, errors = self.module, self.errors
        forward = self.own or partial(type(module).forward, module)
        if not module.training:
            return forward(*args, **kwargs)
        outermost = errors.chip is None
        try:
            if outermost:
                errors.chip = {}
            if self.is_layer:
                errors.put_on(module)
            return forward(*args, **kwargs)
        finally:
            if outermost:
                errors.chip = None
            if self.is_layer:
                errors.take_off(module)


class _Errors:
    """Replaces weight matrices by copies with errors. One call of a model meets one chip.

    Activation checkpointing repeats a layer's call after that chip is gone, but with the generators
    as they were. A weight's first use then draws the same error again. For any later use, the state
    of the generators tells which draw to repeat.

    Attributes:
        chip: During a call, the error of each weight so far, by its id, and the state that drew it.
        reuses: That state, by the digest of the state at a later use of the weight.
    """

    def __init__(self, device: DeviceModel, reading: Reading, strength: float) -> None:
        self.device, self.reading, self.strength = device, reading, strength
        self.chip: dict[int, tuple[Tensor, _Generators | None]] | None = None
        self.reuses: OrderedDict[tuple[int, int], _Generators] = OrderedDict()

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("device", "reading", "strength")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        _Errors.__init__(self, **state)

    def before(self, layer: nn.Module, _: Any) -> None:
        """With `after`, the hooks that a model holds if release 0.2 pickled it whole."""
        self.chip = {}
        if layer.training:
            self.put_on(layer)

    def after(self, layer: nn.Module, *_: Any) -> None:
        self.take_off(layer)

    @torch.compiler.disable
    def put_on(self, layer: nn.Module) -> None:
        for owner, name, weight in _matrices(layer):
            # The query's, the key's and the value's part each get an array of their own.
            arrays = weight.unflatten(0, (3 if name == "in_proj_weight" else 1, -1))
            # The errors grow with the largest weight, and the gradient knows that.
            largest = arrays.abs().amax(tuple(range(1, arrays.dim())), keepdim=True)
            error = self._error(weight, (arrays.detach() / largest.detach()).nan_to_num())
            vars(owner)[name] = weight + (self.strength * largest * error).flatten(0, 1)

    @torch.compiler.disable
    def take_off(self, layer: nn.Module) -> None:
        for owner, name, _weight in _matrices(layer):
            vars(owner).pop(name, None)
        if isinstance(layer, nn.RNNBase):  # which keeps a list of the weights that it last used
            layer._init_flat_weights()

    def _error(self, weight: Tensor, shares: Tensor) -> Tensor:
        """Returns this chip's error of a weight, whose arrays hold these shares of their ranges."""
        assert self.chip is not None
        key, eager = id(weight), not transforming()
        now = _Generators(weight) if eager else None
        repeating = eager and backward_pass() >= 0
        if now and repeating and (first := self.reuses.get((key, now.digest()))):
            with first.restored():
                self.chip[key] = self._drawn(shares), first
        if key not in self.chip:
            self.chip[key] = self._drawn(shares), now
        elif now and (first := self.chip[key][1]):
            self.reuses[key, now.digest()] = first
            if len(self.reuses) > _MOST_REUSES:
                self.reuses.popitem(last=False)
            torch.rand((), device="cpu")  # so that no first use starts from the same state
        return self.chip[key][0]

    def _drawn(self, shares: Tensor) -> Tensor:
        return torch.stack([on_new_chip(s, self.device, self.reading) - s for s in shares])


class _Generators:
    """The state of torch's generators, on the CPU and on a tensor's device."""

    def __init__(self, like: Tensor) -> None:
        self.like, self.cpu, self.others = like, torch.get_rng_state(), get_device_states(like)

    def digest(self) -> int:
        return hash(tuple(state.numpy().tobytes() for state in (self.cpu, *self.others[1])))

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Makes the block draw from this state, and leaves the generators as they were."""
        kind = self.like.device.type if self.others[0] else "cpu"
        with torch.random.fork_rng(self.others[0], device_type=kind):
            torch.set_rng_state(self.cpu)
            if self.others[0]:
                set_device_states(*self.others, device_type=kind)
            yield


def _matrices(layer: nn.Module) -> list[tuple[nn.Module, str, Tensor]]:
    return [
        (owner, name, weight)
        for owner in layer.modules()
        for name, weight in owner.named_parameters(recurse=False)
        if "weight" in name and weight.dim() > 1 and weight.numel()
    ]
