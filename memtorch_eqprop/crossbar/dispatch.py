"""The one place that chooses between a fused kernel and the general path, and can say why.

Python defines what a part does. A kernel is a shortcut for exactly the built-in types, so a
subclass, a replaced method or a hook sends the work down the general path, which obeys it.
"""

import functools
import inspect
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from memtorch_eqprop._classes import is_built_in
from memtorch_eqprop.devices.model import DeviceModel
from memtorch_eqprop.ops import library
from memtorch_eqprop.ops.analog import MOST_BITS
from memtorch_eqprop.ops.transforms import transforming

_ANALOG = "the reads have noise, converters, drift, wires or a meter"
_watchers: list[dict[str, str]] = []


@contextmanager
def watching() -> Iterator[dict[str, str]]:
    """Collects each reason for the general path, with the work that it first applied to."""
    found: dict[str, str] = {}
    _watchers.append(found)
    try:
        yield found
    finally:
        _watchers.pop()


def fuses(
    work: str,
    parts: Iterable[object],
    *tensors: Tensor,
    cuda: bool = False,
    unless: str | None = None,
) -> bool:
    """Whether a kernel may do this work.

    Args:
        work: Its name in a run's summary.
        parts: The objects whose behaviour the kernel would stand in for.
        tensors: What the kernel would be given.
        cuda: Whether there is a kernel for CUDA too.
        unless: The caller's own reason against it, if it has one.
    """
    reason = next(filter(None, map(_changed, parts)), None) or unless or _unserved(tensors, cuda)
    for found in _watchers if reason else ():
        found.setdefault(str(reason), work)
    return not reason


def fuses_scheme(crossbar: Any) -> bool:
    """Returns whether a kernel may do one write by a scheme that takes products."""
    fast = [m for m in crossbar.scheme.modules() if hasattr(m, "g_pos")]
    unless = None if all(array.exact for array in fast) else _ANALOG
    if crossbar.mask is not None or crossbar.symmetric:
        unless = "pulse trains have no kernel for masks and symmetry"
    parts = crossbar, crossbar.scheme, *fast, *(c.memristor for c in (crossbar, *fast))
    return fuses("programming", parts, crossbar.g_pos, unless=unless)


def fuses_reads(crossbar: Any) -> bool:
    """Returns whether a kernel may apply the converters and the noise of one read."""
    if torch.compiler.is_compiling() or transforming() or forward_ad._current_level >= 0:
        return False
    unless = "a grouped convolution has no kernel" if crossbar.groups > 1 else _too_fine(crossbar)
    return fuses("reading", [crossbar], crossbar.g_pos, unless=unless)


def _too_fine(crossbar: Any) -> str | None:
    bits = max(crossbar.reading.input_bits or 0, crossbar.reading.output_bits or 0)
    return f"a converter has over {MOST_BITS} bits" if bits > MOST_BITS else None


def _beyond_eqprop(crossbar: Any) -> str | None:
    """Returns what EqProp's kernel lacks to read this crossbar."""
    if crossbar.distorts or crossbar.reading.split:
        return "the reads have drift, wires or tiles"
    if crossbar.memristor.defines("read_deviation"):
        return "the read noise depends on the conductance"
    return _too_fine(crossbar)


def fuses_model(
    work: str, model: nn.Module, *tensors: Tensor, unless: str | None = None, layered: bool = False
) -> bool:
    """Returns whether a kernel may read and program all of a model's crossbars by itself.

    `layered` says that it is one of EqProp's kernels for a stack of layers. Those also handle pulse
    trains and most analog reads.
    """
    modules = [m for m in model.modules() if type(m) is not nn.ModuleList]
    crossbars: list[Any] = [m for m in modules if hasattr(m, "g_pos")]
    fast = {m for crossbar in crossbars for m in crossbar.scheme.modules()}
    for crossbar in (crossbar for crossbar in crossbars if not crossbar.exact):
        unless = (
            _beyond_eqprop(crossbar) if layered and crossbar not in fast else _ANALOG
        ) or unless
    if not layered and any(crossbar.takes_products for crossbar in crossbars):
        unless = "its kernel sends no pulse trains"
    return fuses(work, [*modules, *(c.memristor for c in crossbars)], *tensors, unless=unless)


def redefines(network: object, *methods: str) -> bool:
    """Whether a user has replaced any of these methods, so that built-in dynamics do not apply."""
    kind = type(network)
    for name in methods:
        owner = next((base for base in kind.__mro__ if name in vars(base)), None)
        if name in vars(network) or (owner and not is_built_in(owner)):
            return not fuses("relaxation", [network])
    return False


def _changed(part: object) -> str | None:
    """Returns why a kernel cannot stand in for this object, or None if it can."""
    kind, own = type(part), vars(part)
    if not is_built_in(kind):
        return f"{kind.__name__} is not a built-in class"
    if kind.__name__ in ("DeviceModel", "UpdateScheme"):
        return f"{kind.__name__} is only a base class"
    if isinstance(part, DeviceModel):
        if part.parallel > 1:
            return "several devices are in parallel"
        return "half-selected devices can be disturbed" if part.half_selected() else None
    if not isinstance(part, nn.Module):
        return None
    if own["_forward_hooks"] or own["_forward_pre_hooks"] or own["_backward_hooks"]:
        return f"a {kind.__name__} has a hook"
    if (methods := _methods(kind)).isdisjoint(own):  # type: ignore[arg-type]
        return None
    return f"a {kind.__name__} has its own {min(methods.intersection(own))}"


@functools.cache
def _methods(kind: type) -> frozenset[str]:
    return frozenset(name for name, _ in inspect.getmembers(kind, inspect.isfunction))


def _unserved(tensors: tuple[Tensor, ...], cuda: bool) -> str | None:
    """Returns why no kernel takes these tensors, or None if one does."""
    if library.KERNELS.name == "reference":
        return library.KERNELS.reason
    for tensor in () if library.runs_natively(*tensors, cuda=cuda) else tensors:
        if not library.runs_natively(tensor, cuda=cuda):
            kind = str(tensor.dtype).removeprefix("torch.") if tensor.numel() else "empty tensors"
            return f"it has no kernel for {kind} on {tensor.device.type}"
    return None
