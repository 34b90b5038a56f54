"""Gives activation checkpointing the reads of the first forward pass again.

Checkpointing repeats a forward pass during the backward one. It restores torch's generator for
dropout, but read noise follows from a crossbar's count of reads. So each forward notes those counts
beside a sample of its input, and a repetition finds its note by that sample.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from memtorch_eqprop._errors import warn
from memtorch_eqprop.crossbar.array import Crossbar
from memtorch_eqprop.crossbar.cost.counters import reads_undone
from memtorch_eqprop.ops.torch_internals import (
    backward_pass,
    graph_position,
    running_node,
    transforming,
)

MAX_CALLS = 1024  # of one module, from a forward pass to its backward
_SAMPLED = 64  # values of an input


@dataclass
class _Call:
    sample: Tensor
    reads: list[Tensor]
    position: int  # among autograd's nodes, which tells apart calls with the same input
    repeated_for: tuple[int, int] | None = None  # a backward pass, and a node in it


_calls: WeakKeyDictionary[nn.Module, deque[_Call]] = WeakKeyDictionary()


def replayable(module: nn.Module, input: Tensor) -> AbstractContextManager[None]:
    """Wraps a module's forward, so that a repetition meets the same noise and is not metered."""
    if torch.compiler.is_compiling() or transforming() or input.is_meta:
        return nullcontext()
    crossbars = [m for m in module.modules() if isinstance(m, Crossbar) and m.acts_on_signals]
    if not crossbars:
        return nullcontext()
    calls, sample = _calls.setdefault(module, deque(maxlen=MAX_CALLS)), _sample(input)
    if backward_pass() < 0:
        reads = [crossbar.reads.clone() for crossbar in crossbars]
        calls.append(_Call(sample, reads, graph_position()))
        return nullcontext()
    if call := _original(calls, sample):
        return _rewound(crossbars, call.reads)
    warn(
        "A memristive layer ran during backward, but its first read could not be identified, so "
        "it drew new noise. Under activation checkpointing, keep preserve_rng_state, call a layer "
        f"at most {MAX_CALLS:,} times, and not twice on the same input within one segment."
    )
    return nullcontext()


def _sample(input: Tensor) -> Tensor:
    flat = input.detach().flatten().float()
    return torch.cat([flat[:: len(flat) // _SAMPLED + 1], flat.norm()[None]]).nan_to_num()


def _original(calls: deque[_Call], sample: Tensor) -> _Call | None:
    alike = [c for c in calls if (c.sample.shape, c.sample.device) == (sample.shape, sample.device)]
    if not alike:
        return None
    # On a GPU, a repeated input may differ in rounding.
    distances = (torch.stack([call.sample for call in alike]) - sample).norm(dim=1).tolist()
    least, node = min(distances), running_node()
    if least > 1e-3 * float(sample.norm()):
        return None
    same = [call for call, distance in zip(alike, distances, strict=True) if distance == least]
    position = graph_position(node)
    # A reentrant checkpoint's node was made before its segment's reads, and any other after them.
    later = [call for call in same if call.position > position]
    earlier = [call for call in same if call.position <= position]
    reentrant = "Checkpoint" in type(node).__name__
    call = later[0] if later and (reentrant or not earlier) else earlier[-1]
    occasion = backward_pass(), position
    if call.repeated_for == occasion and len(same) > 1:
        return None
    call.repeated_for = occasion
    return call


@contextmanager
def _rewound(crossbars: list[Crossbar], reads: list[Tensor]) -> Iterator[None]:
    with reads_undone(crossbars):
        for crossbar, count in zip(crossbars, reads, strict=True):
            crossbar.reads.copy_(count)
        yield
