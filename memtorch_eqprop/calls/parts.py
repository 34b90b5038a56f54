"""What the parts of a batch look like: inputs, masks, labels or further batches."""

from collections.abc import Collection
from typing import Any

from torch import Tensor
from torch.nn.utils.rnn import PackedSequence


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) and not isinstance(value, PackedSequence)


def is_text(value: Any) -> bool:
    return is_sequence(value) and bool(value) and all(isinstance(each, str) for each in value)


def are_of_a_kind(a: Any, b: Any, names: Collection[str]) -> bool:
    """Returns whether the two look like batches for a model with these names of arguments."""
    keys = [set(part.keys()) for part in (a, b) if hasattr(part, "keys")]
    if keys and not keys[-1] & (keys[0] if len(keys) == 2 else {*names}):
        return False
    if len(keys) == 2 or (is_sequence(a) and is_sequence(b)):
        return True
    return len({(t.shape[1:], t.dtype) for part in (a, b) for t in tensors_in(part)[:1]}) == 1


def form_of(batch: Any) -> Any:
    """Returns what two batches have in common if they are read in the same way."""
    if hasattr(batch, "keys"):
        return frozenset(batch.keys())
    return (len(batch), *map(form_of, batch[:1])) if is_sequence(batch) else type(batch)


def tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, Tensor):
        return [value]
    if hasattr(value, "keys"):
        value = list(value.values())
    return (
        [t for part in value for t in tensors_in(part)] if isinstance(value, list | tuple) else []
    )


def are_slices(a: Tensor, b: Tensor) -> bool:
    """Returns whether the two follow each other in one tensor, as after `split`."""
    shared = a._base is not None and a._base is b._base and a.shape[1:] == b.shape[1:]
    return shared and bool(b.storage_offset() == a.storage_offset() + len(a) * a.stride(0))


def is_mask(part: Any) -> bool:
    return isinstance(part, Tensor) and part.dim() > 1 and bool((part == part.bool()).all())


def goes_with(part: Any, inputs: Any) -> bool:
    """Returns whether the part has an entry for each sample of the inputs, as labels do."""
    if not (isinstance(inputs, Tensor) and isinstance(part, Tensor) and part.dim()):
        return True
    return part.dim() < inputs.dim() or bool({*part.shape[:2]} & {*inputs.shape[:2]})


def may_be_labels(part: Any, outputs: list[Tensor]) -> bool:
    """Returns whether the part has the shape of targets or of classes for the first output."""
    if not (outputs and isinstance(part, Tensor) and part.dim()):
        return False
    shape = outputs[0].shape
    classes = not part.is_floating_point() and part.shape in (shape[:-1], shape[:1] + shape[2:])
    return classes or part.shape == shape[:1] or part.squeeze().shape == outputs[0].squeeze().shape
