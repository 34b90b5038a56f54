"""The base class of the read path's stages, and what a stage knows of a read."""

import dataclasses
import inspect
import json
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop._classes import find_class, is_reference, path_of, unpack
from memtorch_eqprop._errors import InputError, as_record
from memtorch_eqprop.crossbar.layout import Layout
from memtorch_eqprop.devices import DeviceModel, Draws
from memtorch_eqprop.ops.kernels import changed
from memtorch_eqprop.ops.random import fork
from memtorch_eqprop.ops.reading import read_noise, trait_draws


@dataclass(frozen=True, kw_only=True)
class Read:
    """The crossbar as a stage sees it during one read.

    Attributes:
        crossbar: For its `memristor`, its `reading` and its `gain`.
        forward: Whether the signal runs from the inputs to the outputs, as in `x @ weight.T`.
        lines: Which of the driven lines belong to the tile whose outputs these are.
        driven: The signal on those lines.
        gain: In weight per siemens. It is a tensor if it includes a compensation of drift.
        loads: The siemens on each driven line, and on each line that is sensed.
        variance: Of each weight's read noise, with the driven lines along the last axis but one.
        observer: During calibration, it gets what enters the input (0) and output (1) converters.
    """

    crossbar: Layout
    gain: Tensor | float
    number: Tensor | None = None
    stream: int = 0
    forward: bool = False
    lines: slice | None = None
    driven: Tensor | None = None
    loads: tuple[Tensor, Tensor] | None = None
    variance: Tensor | None = None
    observer: Callable[[int, Tensor], None] | None = None

    def traits(self, g: Tensor) -> Draws:
        """Returns random numbers in the shape of the conductances, which each device keeps."""
        return trait_draws(g, self.crossbar.seed)

    def noise(self, signal: Tensor, name: str = "") -> Tensor:
        """Returns normal numbers in the shape of the signal, which are new in each read.

        Another name gives independent ones. They follow from the crossbar's seed, so a resumed run
        meets the same.
        """
        if self.number is None:
            raise InputError("Conductances last from read to read. Draw from read.traits(g).")
        stream = self.stream + 2 * (self.lines.start if self.lines else 0) + self.forward
        stream = fork(stream, zlib.crc32(name.encode())) >> 1 if name else stream
        return read_noise(signal, self.crossbar.seed, self.number, stream)


@dataclass(frozen=True)
class Stage:
    """One effect on the reads of a crossbar. Give instances as `Reading(stages=...)`.

    A subclass is a frozen dataclass of plain data, and overrides any of `conductances`, `inputs`
    and `outputs`. Each returns a tensor of the shape that it got. Gradients pass straight through.
    """

    def __init_subclass__(cls) -> None:
        torch.serialization.add_safe_globals([cls])  # for Lightning's save_hyperparameters

    def conductances(self, g: Tensor, read: Read) -> Tensor:
        """Returns the conductances as reads find them, after any drift and before the wires.

        `g` is in siemens, of shape (2, [groups,] outputs, inputs), with the positive side first.
        The result is reused until a conductance changes.
        """
        return g

    def inputs(self, x: Tensor, read: Read) -> Tensor:
        """Returns the signal on the driven lines, given what leaves the input converters."""
        return x

    def outputs(self, y: Tensor, read: Read) -> Tensor:
        """Returns what enters one tile's output converters, given its sums with any read noise."""
        return y

    def check(self, memristor: DeviceModel) -> None:
        """Override this to raise an `InputError` for a device that the stage does not suit."""

    def defines(self, *methods: str) -> bool:
        """Returns whether it overrides any of these methods."""
        return any(getattr(type(self), name) is not getattr(Stage, name) for name in methods)

    def describe(self) -> dict[str, Any]:
        """Returns the plain data from which `stages=` makes this stage again."""
        given = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.init}
        return {"class_path": path_of(type(self)), "init_args": json.loads(json.dumps(given))}


class BuiltIn(Stage):
    """A stage of the path itself. Its fields are named after those of a `Reading`."""

    def features(self) -> frozenset[str]:
        """Returns what a kernel must support to stand in for it."""
        return changed("reading", self)


@dataclass(frozen=True)
class Own(BuiltIn):
    """Runs a user's stage on copies, with random streams of its own, and checks what it returns."""

    stage: Stage
    place: int

    def features(self) -> frozenset[str]:
        return frozenset({f"the stage {type(self.stage).__name__}"})

    def defines(self, *methods: str) -> bool:
        return self.stage.defines(*methods)

    def conductances(self, g: Tensor, read: Read) -> Tensor:
        found, crossbar = self._run("conductances", g, read, 0), read.crossbar
        present = torch.ones_like(g, dtype=torch.bool)
        present[crossbar.sides :] = False
        if crossbar.mask is not None:
            present &= crossbar.by_group(crossbar.mask)
        return found.where(present, 0)

    def inputs(self, x: Tensor, read: Read) -> Tensor:
        return self._run("inputs", x, read, 1) + (x - x.detach())

    def outputs(self, y: Tensor, read: Read) -> Tensor:
        return self._run("outputs", y, read, 2) + (y - y.detach())

    def _run(self, method: str, given: Tensor, read: Read, stream: int) -> Tensor:
        read = dataclasses.replace(read, stream=(2 * self.place + stream) << 32)
        result = getattr(self.stage, method)(given.detach().clone(), read)
        if not isinstance(result, Tensor) or result.shape != given.shape:
            raise InputError(
                f"{type(self.stage).__name__}.{method} must return a tensor of the shape that it "
                f"gets, {tuple(given.shape)}. Correct it."
            )
        return result.detach().to(given)


def as_stage(value: Stage | Mapping[str, Any] | str) -> Stage:
    """Returns a checked stage from an instance or a `class_path`. It imports no class."""
    given: Any = {"class_path": value} if isinstance(value, str) else value
    if is_reference(given):
        path, arguments = unpack(given)
        try:
            given = as_record(path, find_class(path, Stage), arguments)
        except TypeError as error:
            raise InputError(f"{path} does not take these arguments: {error}.") from None
    if not isinstance(given, Stage):
        raise InputError(f"A reading's stages must be instances of Stage, not {value!r}.")
    kind, fields = type(given), {field.name for field in dataclasses.fields(given)}
    declares = inspect.get_annotations(kind) or {"__init__", *fields} & vars(kind).keys()
    if declares and "__dataclass_fields__" not in vars(kind):
        raise InputError(
            f"The arguments of {kind.__name__} would not be saved. Annotate them as fields, and "
            "put @dataclass(frozen=True) above the class."
        )
    if not given.defines("conductances", "inputs", "outputs"):
        raise InputError(
            f"{kind.__name__} has no effect. Define its conductances(), inputs() or outputs()."
        )
    try:
        given.describe()
    except TypeError:
        raise InputError(
            f"A checkpoint cannot hold the fields of {kind.__name__}. Use numbers, text and lists."
        ) from None
    return given
