"""Settings that are assigned after construction are checked, or reported if they cannot act."""

import functools
import inspect
from typing import Any

from torch import nn

from memtorch_eqprop._classes import is_built_in
from memtorch_eqprop._errors import NoEffectWarning, warn
from memtorch_eqprop._settings import Checked, checks, per_class
from memtorch_eqprop.crossbar.array import SETTINGS
from memtorch_eqprop.ops.torch_internals import own_children, own_parameters


class Configured(Checked, nn.Module):
    """A module that reports an assignment to an argument that is not `adjustable`."""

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
        if self._built and name in _fixed(type(self)) and not self._holds(name, value):
            remedy = (
                f"Assign to the {name} of each layer's crossbar"
                if name in SETTINGS
                else f"Make a new {type(self).__name__} with it"
            )
            text = (
                f"Assigning {name} to a {type(self).__name__} has no effect, since only its "
                f"constructor reads it. {remedy}."
            )
            warn(NoEffectWarning(text, name), stacklevel=2)
        super().__setattr__(name, value)

    def _holds(self, name: str, value: Any) -> bool:
        """Returns whether the name is a parameter or a submodule, or already has this value."""
        own = vars(self).get(name, self)
        same = type(own) is type(value) and isinstance(own, int | float | str) and own == value
        return same or name in own_parameters(self) or name in own_children(self)


@per_class
def _fixed(kind: type) -> set[str]:
    """Returns the arguments that only the package's own constructors of this class read.

    The arguments of a user's subclass are left out, so they may be assigned freely.
    """
    own = filter(is_built_in, kind.__mro__)
    names = {name for base in own for name in inspect.signature(base.__init__).parameters}  # type: ignore[misc]
    return names - {*checks(kind), "device", "dtype"}  # trainers note the last two on modules
