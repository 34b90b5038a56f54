"""Chooses between a kernel and the Python definition, and says why.

A class opts in with `has_kernel`, and its subclasses do not inherit that. A part reports the
features that it uses, and a `Kernel` lists those that it supports. Any other feature, a replaced
method or a hook sends the work down the general path, which obeys it.
"""

import functools
import inspect
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from torch import Tensor, nn

from memtorch_eqprop.ops import library
from memtorch_eqprop.ops.torch_internals import has_hooks

Class = TypeVar("Class", bound=type)
_methods: dict[type, frozenset[str]] = {}  # of each class that has opted in


def has_kernel(kind: Class) -> Class:
    """Declares that the kernels reproduce exactly this class."""
    _methods[kind] = frozenset(name for name, _ in inspect.getmembers(kind, inspect.isfunction))
    return kind


def named(group: str, fields: str) -> frozenset[str]:
    """Returns the features GROUP.FIELD, for fields that are separated by spaces."""
    return frozenset(f"{group}.{name}" for name in fields.split())


def changed(group: str, part: object) -> frozenset[str]:
    """Returns the feature GROUP.NAME for each of a part's arguments that is not at its default.

    So a new argument is a new feature, which no kernel supports until it says so.
    """
    defaults = _defaults(type(part))  # type: ignore[arg-type]
    return frozenset(f"{group}.{n}" for n, default in defaults if getattr(part, n) != default)


@functools.cache
def _defaults(kind: type) -> list[tuple[str, Any]]:
    return [(name, p.default) for name, p in inspect.signature(kind).parameters.items()]


@dataclass
class Paths:
    """How some work was done.

    Attributes:
        native: The names of the kinds of work that kernels did.
        reasons: Each reason for the general path, with the work that it first applied to.
    """

    native: set[str] = field(default_factory=set)
    reasons: dict[str, str] = field(default_factory=dict)

    def rows(self) -> dict[str, str]:
        """Returns the rows for a run's summary."""
        rows = {
            "kernels": self.native and f"{', '.join(sorted(self.native))} ({library.KERNELS.name})",
            "general path": "; ".join(f"{work}, as {why}" for why, work in self.reasons.items()),
        }
        return {title: str(text) for title, text in rows.items() if text}


_watchers: list[Paths] = []


@contextmanager
def watching() -> Iterator[Paths]:
    """Records the paths that are taken inside the block."""
    _watchers.append(paths := Paths())
    try:
        yield paths
    finally:
        _watchers.pop()


@dataclass(frozen=True)
class Kernel:
    """What a native shortcut can do.

    Attributes:
        work: Its name in a run's summary.
        supports: The features that it reproduces, or that have no bearing on its work.
        cuda: Whether it runs on CUDA too.
    """

    work: str
    supports: frozenset[str] = frozenset()
    cuda: bool = False

    def serves(self, parts: Iterable[object], *tensors: Tensor, uses: Iterable[str] = ()) -> bool:
        """Returns whether it may do this work, and tells any watcher.

        Args:
            parts: The objects that it would stand in for. Each may have a method `features`.
            tensors: What it would be given.
            uses: The features of the call itself, such as "an optimizer other than plain SGD".
        """
        reason = self._obstacle(parts, uses) or _unserved(tensors, self.cuda)
        for paths in _watchers:
            if reason:
                paths.reasons.setdefault(reason, self.work)
            else:
                paths.native.add(self.work)
        return not reason

    def _obstacle(self, parts: Iterable[Any], uses: Iterable[str]) -> str | None:
        features = set(uses)
        for part in parts:
            if reason := _altered(part):
                return reason
            if hasattr(type(part), "features"):
                features |= part.features()
        lacking = features - self.supports
        return f"its kernel lacks {' and '.join(sorted(lacking))}" if lacking else None


def overrides(part: object, *methods: str) -> bool:
    """Returns whether any of these methods differs from that of the nearest class with a kernel."""
    kind = type(part)
    base = next((base for base in kind.__mro__ if base in _methods), None)
    return any(
        name in vars(part) or getattr(kind, name, None) is not getattr(base, name, None)
        for name in methods
    )


def _altered(part: object) -> str | None:
    """Returns why no kernel can stand in for this object, or None if one can."""
    kind = type(part)
    if kind not in _methods:
        return f"{kind.__name__} has no kernel"
    if isinstance(part, nn.Module) and has_hooks(part):
        return f"a {kind.__name__} has a hook"
    if not _methods[kind].isdisjoint(vars(part)):
        return f"a {kind.__name__} has its own {min(_methods[kind].intersection(vars(part)))}"
    return None


def _unserved(tensors: tuple[Tensor, ...], cuda: bool) -> str | None:
    """Returns why no kernel takes these tensors, or None if one does."""
    if library.KERNELS.name == "reference":
        return library.KERNELS.reason
    for tensor in () if library.runs_natively(*tensors, cuda=cuda) else tensors:
        if not library.runs_natively(tensor, cuda=cuda):
            kind = str(tensor.dtype).removeprefix("torch.") if tensor.numel() else "empty tensors"
            return f"it has no kernel for {kind} on {tensor.device.type}"
    return None
