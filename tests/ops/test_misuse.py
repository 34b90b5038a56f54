"""Every native op, called directly with one argument spoilt."""

import math

import pytest
import torch
from helpers import needs_kernels
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_map_only, tree_unflatten

from memtorch_eqprop import EqProp, HopfieldNetwork, MemristiveLinear, Memristor, in_situ
from memtorch_eqprop.crossbar import Products, Write
from memtorch_eqprop.data import cochleagrams
from memtorch_eqprop.learning import (
    FullForce,
    RecurrentBackprop,
    RecursiveLeastSquares,
    SignDelta,
)
from memtorch_eqprop.learning.training import train
from memtorch_eqprop.networks import (
    ConvHopfieldNetwork,
    RateNetwork,
    Reservoir,
    ResistiveNetwork,
    TemporalProjection,
    van_der_pol,
)
from memtorch_eqprop.ops.library import native

pytestmark = needs_kernels
NOISY = Memristor.preset("tbfe", read_noise=0.1)
PREFIX = "memtorch_eqprop::"
OPS = sorted(
    name.removeprefix(PREFIX)
    for name in torch._C._dispatch_get_registrations_for_dispatch_key("CPU")
    if name.startswith(PREFIX)
)
SPOILERS = {
    "another precision": lambda t: t.float() if t.dtype == torch.float64 else t.double(),
    "bytes": lambda t: t.to(torch.uint8),
    "strided": lambda t: torch.stack([t, t], -1)[..., 0],
    "broadcast": lambda t: t.flatten()[0].clone().expand(t.shape),
    "empty": lambda t: t[:0],
    "no columns": lambda t: t[..., :0],
    "another dimension": lambda t: t[None],
    "a scalar": lambda t: t.flatten()[0],
}
RESIZERS = [lambda t: t[1:], lambda t: t[..., 1:], lambda t: torch.cat([t, t, t])]


def copied(arguments):
    return tree_map_only(torch.Tensor, lambda t: t.detach().clone(), arguments)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.name().startswith(PREFIX):
            op = func.name().removeprefix(PREFIX)
            if op not in self.calls or op == "run_reservoir":  # whose first call is the teacher's
                self.calls[op] = copied(args)
        return func(*args, **kwargs or {})


@pytest.fixture(scope="module")
def calls():
    """The arguments with which the package itself calls each op."""
    x, y = torch.rand(6, 5), torch.rand(6, 3)
    layer, rule = (
        MemristiveLinear(5, 3, bias=False),
        EqProp(HopfieldNetwork([5, 9, 3], memristor=NOISY)),
    )
    memory = RecurrentBackprop(RateNetwork(5))
    with Recorder() as recorder:
        layer.set_weight(y.T @ x / 50)
        MemristiveLinear(5, 3, programming="agad").crossbar.program(Products(y, x))
        for device in (NOISY, Memristor.preset("tbfe", parallel=2)):
            Write(MemristiveLinear(5, 3, memristor=device).crossbar).pulse(1, -1)
        layer(x).sum().backward()
        MemristiveLinear(5, 3, memristor=NOISY)(x)
        in_situ(torch.optim.SGD(layer.parameters(), 0.1), layer).step()
        rule.train_sgd(x, y, batch_size=2, rate=0.1)
        EqProp(ResistiveNetwork([5, 9, 3])).train_sgd(x, y, batch_size=2, rate=1e-10)
        convolving = EqProp(ConvHopfieldNetwork((2, 5, 6), [3], [3], kernel_size=3, padding=1))
        convolving.train_sgd(images := torch.rand(6, 2, 5, 6), y, batch_size=2, rate=0.1)
        with torch.no_grad():
            convolving.network.relax(images)
            HopfieldNetwork([5, 9, 3]).relax(x)
            rule.network.relax(x)
            ResistiveNetwork([5, 9, 3]).relax(x)
            memory.network.relax(x)
        train(memory, x, x, batch_size=2, optimizer=dict.fromkeys(memory.parameters(), 0.01))
        van_der_pol(x.T @ x, x, periods=20, tolerance=100)
        RecursiveLeastSquares(layer).learn(x, y)
        FullForce(Reservoir(7, inputs=5, outputs=3, density=0.5)).learn(y, x, watch=[1, 2])
        TemporalProjection(5, 7, frames=3)(x.view(2, 3, 5))
        SignDelta(layer).learn(x.sign(), y.argmax(1))
        cochleagrams([torch.rand(400), torch.rand(400)], 8000)
    return recorder.calls


def variations(arguments, kind, change):
    """The arguments with each leaf of that kind changed in turn."""
    for position, leaf in enumerate(tree_flatten(arguments)[0]):
        if type(leaf) is kind and getattr(leaf, "ndim", 1):
            leaves, structure = tree_flatten(copied(arguments))
            leaves[position] = change(leaves[position])
            yield position, tree_unflatten(leaves, structure)


def raises(op, arguments):
    try:
        getattr(native, op)(*arguments)
    except RuntimeError:
        return True
    return False


@pytest.mark.parametrize("op", OPS)
def test_a_spoilt_tensor_raises(calls, op):
    assert not raises(op, copied(calls[op]))
    accepted = [
        (name, position)
        for name, spoil in SPOILERS.items()
        for position, arguments in variations(calls[op], torch.Tensor, spoil)
        if not raises(op, arguments)
    ]
    # No probes at all is a fair request.
    assert accepted == ([("empty", 6), ("no columns", 6)] if op == "run_reservoir" else [])


@pytest.mark.parametrize("op", OPS)
def test_a_list_of_another_length_raises(calls, op):
    for position, argument in enumerate(calls[op]):
        if isinstance(argument, list) and argument:
            optional = (op, position) == ("train_eqprop", 13)  # no readings means exact reads
            for other in ([], argument[1:], argument + argument[-1:])[optional:]:
                arguments = list(copied(calls[op]))
                arguments[position] = copied(other)
                assert raises(op, arguments), (position, len(other))


@pytest.mark.parametrize("op", OPS)
def test_other_sizes_and_values_raise_or_run(calls, op):
    """Some of these are valid. Under the sanitizers, this shows that none leaves its arrays."""
    changes = [(torch.Tensor, lambda t, f=f: f(t).contiguous()) for f in RESIZERS]
    changes += [(torch.Tensor, lambda t: t.fill_(math.nan if t.is_floating_point() else -7))]
    changes += [(float, lambda _, x=x: x) for x in (-1.0, 0.0, 1000.0, math.nan)]
    changes += [(int, lambda _, n=n: n) for n in (-1, 0, 1000)]
    outcomes = {
        raises(op, arguments)
        for change in changes
        for _, arguments in variations(calls[op], *change)
    }
    assert outcomes == {True, False}
