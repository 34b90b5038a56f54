"""Settings that are assigned after construction are checked, or reported if they cannot act."""

import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from torch import nn

from memtorch_eqprop.crossbar.array import SETTINGS
from memtorch_eqprop.ops.torch_internals import own_children, own_parameters


class Configured(nn.Module):
    """A module that looks at each assignment to one of its constructor's arguments.

    Attributes:
        adjustable: For each argument that may be changed later, the function that checks it. It
            takes the name and the value.
    """

    adjustable: ClassVar[Mapping[str, Callable[[str, Any], None]]] = {}
    _built = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" not in vars(cls):
            return
        build = cls.__init__

        @functools.wraps(build)
        def init(self: "Configured", *args: Any, **kwargs: Any) -> None:
            vars(self)["_built"] = False
            build(self, *args, **kwargs)
            vars(self)["_built"] = type(self).__init__ is init

        cls.__init__ = init  # type: ignore[method-assign, assignment]

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.adjustable:
            self.adjustable[name](name, value)
        elif self._built and name in _fixed(type(self).__mro__) and not self._holds(name, value):
            remedy = (
                f"Assign to the {name} of each layer's crossbar"
                if name in SETTINGS
                else f"Make a new {type(self).__name__} with it"
            )
            warnings.warn(
                f"Assigning {name} to a {type(self).__name__} has no effect, since only its "
                f"constructor reads it. {remedy}.",
                stacklevel=2,
            )
        super().__setattr__(name, value)

    def _holds(self, name: str, value: Any) -> bool:
        """Returns whether the name is a parameter or a submodule, or already has this value."""
        own = vars(self).get(name, self)
        same = type(own) is type(value) and isinstance(own, int | float | str) and own == value
        return same or name in own_parameters(self) or name in own_children(self)


def anything(name: str, value: Any) -> None:
    """Accepts any value. It is the check for a setting that needs none."""


@functools.cache
def _fixed(lineage: tuple[type, ...]) -> set[str]:
    """Returns the argument names of the built-in constructors among these classes.

    The arguments of a user's subclass are left out, so they may be assigned freely.
    """
    own = [base for base in lineage if base.__module__.startswith("memtorch_eqprop.")]
    names = {name for base in own for name in inspect.signature(base.__init__).parameters}  # type: ignore[misc]
    return names - {"device", "dtype"}  # which trainers note on modules for their own use
