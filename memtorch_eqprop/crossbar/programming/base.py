"""The base class of update schemes."""

import inspect
from typing import TYPE_CHECKING, Any, ClassVar, Self

from torch import nn

from memtorch_eqprop._classes import path_of
from memtorch_eqprop._errors import InputError
from memtorch_eqprop.crossbar.programming.write import Write

if TYPE_CHECKING:
    from memtorch_eqprop.crossbar.array import Crossbar


class UpdateScheme(nn.Module):
    """Turns requested weight changes into pulses. Give an instance as `programming=`.

    Each crossbar gets a copy of its own. Its buffers and any crossbars inside it are saved with the
    model, and the pulses of those crossbars are counted.

    Attributes:
        takes_products: Whether `forward` gets its request as `Products` in place of a matrix.
    """

    takes_products: ClassVar[bool] = False
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        scheme = super().__new__(cls)
        vars(scheme)["_arguments"] = args, kwargs
        return scheme

    def __init__(self) -> None:
        super().__init__()

    def __setattr__(self, name: str, value: Any) -> None:
        """An argument that is kept under its own name, and changed later, is saved as changed."""
        if name in vars(self) and name != "training":
            argument = inspect.signature(type(self).__init__).parameters.get(name)
            if argument and vars(self)[name] is self._given().get(name, argument.default):
                vars(self)["_arguments"] = (), self._given() | {name: value}
        super().__setattr__(name, value)

    def _given(self) -> dict[str, Any]:
        args, kwargs = self._arguments
        return dict(zip(inspect.signature(self.__init__).parameters, args, strict=False)) | kwargs  # type: ignore[misc]

    def setup(self, crossbar: "Crossbar") -> None:
        """Makes the scheme's state, such as buffers in the shape of `crossbar.g_pos`.

        It is called whenever the array is new. Do not store the crossbar in the scheme: `forward`
        finds it as `write.crossbar`.
        """

    def adapt(self, crossbar: "Crossbar") -> None:
        """Override this to react when the crossbar is given another memristor or reading."""

    def forward(self, request: Any, write: Write) -> None:
        """Serves one request by calling `write.pulse`, any number of times.

        Args:
            request: The wanted change of each weight. It is finite, and zero where no pair is.
            write: The way to the devices.
        """
        raise InputError(f"{type(self).__name__} sends no pulses. Define its forward().")

    def wrote(self, count: int) -> None:
        """Override this to learn of each `count` writes, including those that a kernel made."""

    def digital_values(self, pairs: int) -> float:
        """Returns how many digital values the scheme holds for each of the array's `pairs`.

        By default, it counts the elements of the scheme's own buffers.
        """
        return sum(b.numel() for b in self.buffers(recurse=False) if b.dim()) / pairs

    def describe(self) -> dict[str, Any]:
        """Returns the plain data from which `programming=` makes this scheme again."""
        return {"class_path": path_of(type(self)), "init_args": self._given()}
