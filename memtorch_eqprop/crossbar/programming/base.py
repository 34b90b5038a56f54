"""The base class of update schemes, and the registry of those that have a name."""

import copy
import inspect
from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import Any, ClassVar, Self

from torch import nn

from memtorch_eqprop._classes import path_of
from memtorch_eqprop._errors import InputError, NoEffectWarning
from memtorch_eqprop._settings import Checked
from memtorch_eqprop.crossbar.layout import Layout
from memtorch_eqprop.crossbar.programming.write import Write
from memtorch_eqprop.devices import DeviceModel

SearchSpace = tuple[dict[str, tuple[float, float] | list[Any]], Iterator[dict[str, Any]]]
NAMED: dict[str, Any] = {}  # the class of each scheme that `programming=` takes by name


def check_unpaired(programming: object) -> None:
    if getattr(programming, "pair", None) == "both":
        raise InputError(
            "A resistive network has one device for each synapse, so programming.pair cannot be "
            "both. Leave it out."
        )


class UpdateScheme(Checked, nn.Module):
    """Turns requested weight changes into pulses. Give an instance as `programming=`.

    Each crossbar gets a copy of its own. Its buffers and any crossbars inside it are saved with the
    model, and the pulses of those crossbars are counted.

    Attributes:
        takes_products: Whether `forward` gets its request as `Products` in place of a matrix.
        digital_help: In a few words, the digital circuits that it needs beside any stored values.
        unaided: Whether it does without digital work for each synapse.
    """

    takes_products: ClassVar[bool] = False
    digital_help: str | None = None
    unaided: ClassVar[bool] = False
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __init_subclass__(cls, names: Sequence[str] = (), **options: Any) -> None:
        super().__init_subclass__(**options)
        NAMED.update(dict.fromkeys(names, cls))

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        scheme = super().__new__(cls)
        vars(scheme)["_arguments"] = args, kwargs
        return scheme

    def __init__(self) -> None:
        super().__init__()

    def __setattr__(self, name: str, value: Any) -> None:
        """An argument that is kept under its own name, and changed later, is saved as changed."""
        before = vars(self).get(name, self)
        super().__setattr__(name, value)
        if before is not self and name != "training":
            argument = inspect.signature(type(self).__init__).parameters.get(name)
            if argument and before is self._given().get(name, argument.default):
                vars(self)["_arguments"] = (), self._given() | {name: value}

    def _given(self) -> dict[str, Any]:
        args, kwargs = self._arguments
        return dict(zip(inspect.signature(self.__init__).parameters, args, strict=False)) | kwargs  # type: ignore[misc]

    def new_scheme(self) -> "UpdateScheme":
        """Returns the copy that a crossbar gets, which must then be set up."""
        return copy.deepcopy(self)

    def as_given(self) -> Any:
        """Returns what a crossbar with this scheme shows as its `programming`."""
        return self

    def unpaired(self) -> Self:
        """Returns the scheme for an array that has no negative devices."""
        check_unpaired(self)
        return self

    def idle_settings(self, model: DeviceModel) -> Iterator[NoEffectWarning]:
        """Yields a warning for each setting that has no effect on this device."""
        if model.ideal and type(self) not in NAMED.values():  # a recipe may name those for any
            text = "has no effect, since an ideal device takes no pulses. Use a real one."
            yield NoEffectWarning(f"{type(self).__name__} {text}", "programming")

    def setup(self, crossbar: Any) -> None:
        """Makes the scheme's state, such as buffers in the shape of `crossbar.g_pos`.

        It is called whenever the array is new. Do not store the crossbar in the scheme: `forward`
        finds it as `write.crossbar`.
        """

    def adapt(self, crossbar: Any) -> None:
        """Override this to react when the crossbar is given another memristor or reading."""

    def forward(self, request: Any, write: Write) -> None:
        """Serves one request by calling `write.pulse`, any number of times.

        Args:
            request: The wanted change of each weight. It is finite, and zero where no pair is.
            write: The way to the devices.
        """
        raise InputError(f"{type(self).__name__} sends no pulses. Define its forward().")

    def expect_terms(self, count: int) -> None:
        """Override this to learn that writes of so many outer products come, on any path."""

    def wrote(self, count: int) -> None:
        """Override this to learn of each `count` writes, including those that a kernel made."""

    def digital_values(self, pairs: int) -> float:
        """Returns how many digital values the scheme holds for each of the array's `pairs`.

        By default, it counts the elements of the scheme's own buffers.
        """
        return sum(b.numel() for b in self.buffers(recurse=False) if b.dim()) / pairs

    def steps_served(self, steps: float) -> float:
        """Returns about how many steps a weight gets, in a long run, for requests of `steps`."""
        return steps

    def why_silent(self, step: str, remedy: str) -> str:
        """Returns why it may have sent no pulse, and a remedy.

        `step` names one step of the weights, and `remedy` says how to ask for more of them.
        """
        return f"the requests stay far below {step}. {remedy}."

    def search_space(self, crossbars: Sequence[Layout]) -> SearchSpace:
        """Returns what `tune` should search, by argument, for a network with these crossbars.

        That is a logarithmic range (low, high) or a list of options for each, and an endless
        iterator of the values to try first.
        """
        return {}, repeat({})

    def describe(self) -> dict[str, Any]:
        """Returns the plain data from which `programming=` makes this scheme again."""
        return {"class_path": path_of(type(self)), "init_args": self._given()}
