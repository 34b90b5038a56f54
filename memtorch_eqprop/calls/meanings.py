"""Finds out what a batch means to a model.

Types cannot tell a model's arguments from inputs with their labels, or either from several batches.
So the possible meanings are tried on the model, and data that it takes in two ways is refused.
"""

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils._pytree import tree_map

from memtorch_eqprop._errors import InputError, warn
from memtorch_eqprop.calls import parts
from memtorch_eqprop.calls.parts import form_of, is_mask, is_sequence, is_text, tensors_in
from memtorch_eqprop.ops.arrays import as_tensor

MOST_STREAMED = 20_000  # batches from a source that has no length, and so may have no end
_MOST_LABELS = 4  # parts of one batch; more than that are taken for a mistake
_LABELS = {"label", "labels", "label_ids", "target", "targets", "y"}
_FORMS = (
    "Give a batch, or a list or loader of batches. A batch is a tensor, a tuple of the model's "
    "arguments and then any labels, or a dict of keyword arguments."
)


class Call(NamedTuple):
    """The arguments of one call of a model."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @property
    def samples(self) -> int:
        """The length of the first input's first axis. A single vector is one sample."""
        for part in (*self.args, *self.kwargs.values()):
            if isinstance(part, PackedSequence):
                return int(part.batch_sizes[0])
            if is_text(part):
                return len(part)
            for tensor in tensors_in(part):
                return len(tensor) if tensor.dim() > 1 else 1
        return 1


Meaning = Callable[[Any], Call]  # one way to make a call from a batch
Trial = Callable[[nn.Module], AbstractContextManager[None]]


def calls(
    model: nn.Module, data: Any, name: str, trial: Trial, *, as_arguments: bool = False
) -> Iterator[Call]:
    """Yields a call for each batch that is not empty, and holds only one batch at a time.

    Args:
        model: It is run on the first batch of each form, so it should be in eval mode.
        data: One batch, or an iterable of them.
        name: What the messages call the data.
        trial: Gives the context in which a call of the model leaves no trace.
        as_arguments: Whether a tuple that the model takes as its arguments means nothing else.
    """
    reader, empty = _Reader(model, name, trial), True
    if isinstance(data, list | tuple):
        data = reader.with_tensors(data)
    as_arguments = as_arguments and isinstance(data, tuple) and len(data) > 1
    if as_arguments and reader.output(_leading(len(data))(data)) is not None:
        reader.meanings[form_of(data)] = _leading(len(data))
        data = iter([data])
    for number, batch in enumerate(data if reader.is_several(data) else [data]):
        if number == MOST_STREAMED and not _has_length(data):
            warn(
                f"{name} has no length and may have no end, so only its first {number:,} batches "
                "are used. To use more, give a list or a loader.",
                stacklevel=2,
            )
            break
        tensors = tensors_in(batch := reader.with_tensors(batch))
        if not tensors or tensors[0].numel():
            empty = False
            yield reader.call(batch)
    if empty:
        raise InputError(f"{name} is empty. Give a batch of at least one input.")


class _Reader:
    """Finds out what one model's batches mean."""

    def __init__(self, model: nn.Module, name: str, trial: Trial) -> None:
        self.model, self.name, self.trial = model, name, trial
        self.parameters = list(inspect.signature(model.forward).parameters)
        self.meanings: dict[Any, Meaning] = {}
        self.errors: list[Exception] = []

    def with_tensors(self, batch: Any) -> Any:
        """Returns the batch with its arrays and data frames as tensors that suit the model."""

        def converted(leaf: Any) -> Any:
            if isinstance(leaf, Tensor) or not getattr(leaf, "shape", ()):
                return leaf
            if getattr(getattr(leaf, "dtype", None), "kind", "f") not in "biuf":  # such as names
                return list(leaf)
            tensor, like = as_tensor(self.name, leaf), next(self.model.parameters(), torch.ones(()))
            return tensor.to(like if tensor.is_floating_point() else like.device)

        return tree_map(converted, batch, is_leaf=lambda part: isinstance(part, PackedSequence))

    def output(self, call: Call) -> list[Tensor] | None:
        """Returns the tensors that the model gives for this call, or None if it refuses."""
        try:
            with self.trial(self.model):
                return tensors_in(self.model(*call.args, **call.kwargs))
        except Warning:  # which the user has made an error
            raise
        except Exception as error:  # a model may refuse in any way
            self.errors.append(error.with_traceback(None))
            return None

    def is_several(self, data: Any) -> bool:
        """Returns whether the data is a collection of batches, and not a single one."""
        if not is_sequence(data):
            single = isinstance(data, str | bytes | PackedSequence) or hasattr(data, "keys")
            return isinstance(data, Iterable) and not (single or hasattr(data, "shape"))
        if len(data) < 2 or is_text(data):
            return not is_text(data)
        first, second = data[:2]
        if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
            if not (self.takes(first) and self.takes(second)):
                return False
            alike = len(data) > 2 or parts.are_of_a_kind(first, second, self.parameters)
            return alike and self.output(_leading(len(data))(data)) is None
        if (first.dim(), first.dtype) != (second.dim(), second.dtype):
            return False
        if not first.numel() or not second.numel():
            return True
        if not first.is_floating_point() and second.min() < 0 <= first.min():
            return False  # labels to ignore, which as token ids would be fatal on a GPU
        output = self.output(Call((first,), {}))
        if output is None or (self.output(Call((second,), {})) is None and len(data) <= 3):
            return False
        if parts.are_slices(first, second):
            return True
        together = self.output(Call((first, second), {})) is not None
        if together and is_mask(second):
            return False
        if len(data) == 2 and self.output(_whole(data)) is not None:
            return False
        rival = together or (len(data) == 2 and parts.may_be_labels(second, output))
        if rival and not first.equal(second):
            self._doubt_batches(first, second, len(data))
        return True

    def _doubt_batches(self, first: Tensor, second: Tensor, count: int) -> None:
        """Refuses tensors that may be batches or not, unless their values are much alike."""
        doubt = (
            f"{self.name} holds {count} tensors, which may be so many batches, or one batch with "
            "labels or further arguments. For batches give iter(batches), and for one batch give "
            "its inputs alone, or a dict of keyword arguments."
        )
        a, b = (t.detach().abs().float() for t in (first, second))
        if not all(0.5 < size(a) / size(b) < 2 for size in (torch.max, torch.mean)):
            raise InputError(doubt)
        if count == 2:
            warn(f"{doubt} They are taken for batches, being of like size.", stacklevel=2)

    def takes(self, batch: Any) -> bool:
        return bool(tensors_in(batch) or is_text(batch)) and self._first_taken(batch) is not None

    def call(self, batch: Any) -> Call:
        if isinstance(batch, Tensor | PackedSequence):
            return Call((batch,), {})
        if (form := form_of(batch)) not in self.meanings:
            self.meanings[form] = self._meaning(batch)
        return self.meanings[form](batch)

    def _meaning(self, batch: Any) -> Meaning:
        self.errors.clear()
        numbers = is_sequence(batch) and not (tensors_in(batch) or is_text(batch))
        if numbers or (meaning := self._first_taken(batch)) is None:
            # A RuntimeError is about the tensors. Others tend to say that a guess did not fit.
            error = max(self.errors, key=lambda e: isinstance(e, RuntimeError), default=None)
            reason = f" It said: {str(error)[:200].rstrip('.')}." if error else ""
            raise InputError(
                f"{self.name} holds a {type(batch).__name__} that the model does not take.{reason} "
                f"{_FORMS}"
            ) from error
        args, kwargs = meaning(batch)
        if kwargs and hasattr(batch, "keys"):
            if unused := sorted(map(str, set(batch.keys()) - kwargs.keys() - _LABELS)):
                warn(
                    f"{self.name} has keys that the model does not take, and which are left out: "
                    f"{', '.join(unused)}.",
                    stacklevel=2,
                )
        elif is_sequence(batch) and len(args) == len(batch) > 1:
            self._refuse_if_labels(args)
        return meaning

    def _refuse_if_labels(self, args: tuple[Any, ...]) -> None:
        """Refuses a last argument that the model can do without, if it may be the labels."""
        parameter = "".join(self.parameters[len(args) - 1 : len(args)])
        if parameter in _LABELS or is_mask(args[-1]):
            return
        if parts.may_be_labels(args[-1], self.output(Call(args[:-1], {})) or []):
            raise InputError(
                f"{self.name} has batches whose last part may be labels, or the model's argument "
                f"{parameter or len(args)}. Leave labels out, or give a dict of keyword arguments."
            )

    def _first_taken(self, batch: Any) -> Meaning | None:
        return next((m for m in self._possible(batch) if self.output(m(batch)) is not None), None)

    def _possible(self, batch: Any) -> Iterator[Meaning]:
        """Yields what the batch may mean, from the most of it to the least."""
        if hasattr(batch, "keys"):
            named = [key for key in self.parameters if key in batch]
            keys = [*named, *(key for key in batch if key not in named)]
            inputs = [key for key in keys if key in named or key not in _LABELS]
            for chosen in dict.fromkeys(tuple(each) for each in (keys, inputs, named) if each):
                yield _keywords(chosen)
            yield _whole
            if len(inputs) == 1:
                yield lambda batch: Call((batch[inputs[0]],), {})
        elif is_sequence(batch) and batch and not is_text(batch):
            if len(batch) > 1 or not is_sequence(batch[0]):
                yield _leading(len(batch))
            yield _whole
            for count in range(len(batch) - 1, 0, -1):
                if len(batch) - count > _MOST_LABELS or not parts.goes_with(batch[count], batch[0]):
                    return
                if count > 1 or not is_sequence(batch[0]):
                    yield _leading(count)
            if not isinstance(batch[0], Tensor):
                for inner in self._possible(batch[0]):
                    yield lambda batch, inner=inner: inner(batch[0])  # type: ignore[misc]
        else:
            yield _whole


class _NoArray:
    """Marks a sequence of tensors, which a memristive layer would otherwise stack into one."""

    def __array__(self, *_: Any, **__: Any) -> None:
        raise TypeError("The parts of a batch are no array.")


_SEPARATE = {kind: type(kind.__name__, (_NoArray, kind), {}) for kind in (list, tuple)}


def _argument(part: Any) -> Any:
    return _SEPARATE[type(part)](part) if type(part) in _SEPARATE and tensors_in(part) else part


def _whole(batch: Any) -> Call:
    return Call((_argument(batch),), {})


def _leading(count: int) -> Meaning:
    return lambda batch: Call(tuple(map(_argument, batch[:count])), {})


def _keywords(keys: Sequence[str]) -> Meaning:
    return lambda batch: Call((), {key: batch[key] for key in keys})


def _has_length(data: Any) -> bool:
    try:
        return len(data) >= 0
    except TypeError:  # which a loader raises too, if its data set is a stream
        return False
