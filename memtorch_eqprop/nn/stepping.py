"""torch's recurrent layers one step at a time, so that each product goes through a layer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from memtorch_eqprop._errors import InputError

State = tuple[Tensor, ...]  # h, and c in an LSTM
Apply = Callable[[str, Tensor], Tensor]  # multiplies by the weight of this name


def run(module: Any, apply: Apply, input: Any, hx: Any = None) -> Any:
    """Returns what the module's own forward would."""
    given = None if hx is None else tuple(hx) if isinstance(hx, tuple | list) else (hx,)
    if isinstance(module, nn.RNNCellBase):
        state = _zeros(module, input, input.shape[:-1])
        state = _checked(module, given, [each.shape for each in state]) or state
        return _unwrapped(_step(module, apply, "", _biased(module, apply, "ih", "", input), state))

    packed, single = isinstance(input, PackedSequence), getattr(input, "ndim", 0) == 2
    if packed:
        rows, sizes = input.data, input.batch_sizes.tolist()
    else:
        series = (
            input[:, None] if single else input.transpose(0, 1) if module.batch_first else input
        )
        rows, sizes = series.flatten(0, 1), [series.shape[1]] * len(series)
    ways = ("", "_reverse")[: 1 + module.bidirectional]
    shapes = [each.shape for each in _zeros(module, rows, () if single else sizes[:1])]
    if given := _checked(module, given, [(module.num_layers * len(ways), *s) for s in shapes]):
        given = _reordered(given, input.sorted_indices) if packed else given
        given = tuple(each[:, None] if single else each for each in given)
    finals: list[State] = []
    for layer in range(module.num_layers):
        rows = nn.functional.dropout(rows, module.dropout, module.training) if layer else rows
        outputs = []
        for way in ways:
            start = (
                tuple(each[len(finals)] for each in given)
                if given
                else _zeros(module, rows, sizes[:1])
            )
            output, final = _sweep(module, apply, f"_l{layer}{way}", rows, sizes, start)
            outputs.append(output)
            finals.append(final)
        rows = torch.cat(outputs, 1)
    last = tuple(map(torch.stack, zip(*finals, strict=True)))
    if packed:
        return PackedSequence(rows, *input[1:]), _unwrapped(
            _reordered(last, input.unsorted_indices)
        )
    if single:
        return rows, _unwrapped(tuple(each[:, 0] for each in last))
    series = rows.unflatten(0, (len(sizes), -1))
    return series.transpose(0, 1) if module.batch_first else series, _unwrapped(last)


def _checked(module: Any, state: State | None, shapes: list[Any]) -> State | None:
    """Returns the state, or refuses one of the wrong shape as torch does.

    Such a state would otherwise be broadcast or cut.
    """
    wanted = [tuple(shape) for shape in shapes]
    if state is not None and (found := [tuple(each.shape) for each in state]) != wanted:
        raise InputError(
            f"This {type(module).__name__} needs a hidden state of shapes {wanted}, not {found}."
        )
    return state


def _sweep(
    module: Any, apply: Apply, suffix: str, rows: Tensor, sizes: list[int], state: State
) -> tuple[Tensor, State]:
    """Runs one layer in one direction, and returns its outputs and its final state.

    Step t advances the first `sizes[t]` sequences. The others keep their state.
    """
    order = -1 if suffix.endswith("reverse") else 1
    outputs = []
    for driven in _biased(module, apply, "ih", suffix, rows).split(sizes)[::order]:
        new = _step(module, apply, suffix, driven, tuple(each[: len(driven)] for each in state))
        state = tuple(torch.cat([a, b[len(driven) :]]) for a, b in zip(new, state, strict=True))
        outputs.append(new[0])
    return torch.cat(outputs[::order]), state


def _step(module: Any, apply: Apply, suffix: str, driven: Tensor, state: State) -> State:
    recurrent = _biased(module, apply, "hh", suffix, state[0])
    if isinstance(module, nn.LSTM | nn.LSTMCell):
        write, forget, new, show = (driven + recurrent).chunk(4, -1)
        c = forget.sigmoid() * state[1] + write.sigmoid() * new.tanh()
        h = show.sigmoid() * c.tanh()
        return apply(f"weight_hr{suffix}", h) if getattr(module, "proj_size", 0) else h, c
    if isinstance(module, nn.GRU | nn.GRUCell):
        reset, keep, _ = (driven + recurrent).sigmoid().chunk(3, -1)
        new = (driven.chunk(3, -1)[2] + reset * recurrent.chunk(3, -1)[2]).tanh()
        return (new + keep * (state[0] - new),)
    return (getattr(torch, module.nonlinearity)(driven + recurrent),)


def _biased(module: Any, apply: Apply, kind: str, suffix: str, input: Tensor) -> Tensor:
    output = apply(f"weight_{kind}{suffix}", input)
    return output + getattr(module, f"bias_{kind}{suffix}") if module.bias else output


def _zeros(module: Any, like: Tensor, batch: Any) -> State:
    sizes = getattr(module, "proj_size", 0) or module.hidden_size, module.hidden_size
    count = 1 + isinstance(module, nn.LSTM | nn.LSTMCell)
    return tuple(like.new_zeros(*batch, size) for size in sizes[:count])


def _reordered(state: State, order: Tensor | None) -> State:
    return state if order is None else tuple(each[:, order] for each in state)


def _unwrapped(state: State) -> Any:
    return state if len(state) > 1 else state[0]
