"""On every read path, a layer takes what its torch original takes, and refuses the rest."""

import functools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils.rnn import pack_sequence
from torch.utils._pytree import tree_leaves

from memtorch_eqprop import (
    HopfieldNetwork,
    Memristor,
    Reading,
    convert,
    deploy,
    noise_aware,
)
from memtorch_eqprop.crossbar import Crossbar

pytestmark = pytest.mark.filterwarnings("ignore")
NOISY = Memristor.preset("tbfe", read_noise=0.01, drift=0.01)
READINGS = {
    "native converters": Reading(input_bits=8, output_bits=8),
    "reference converters": Reading(input_bits=24, input_range=9.0),
    "tiles": Reading(output_bits=8, tile=2),
    "wires": Reading(tile=2, wire_resistance=1.0),
    "meter": Reading(voltage=0.1),
}
PATHS = {name: functools.partial(convert, reading=each) for name, each in READINGS.items()} | {
    "exact": convert,
    "noise and drift": lambda layer: convert(layer, NOISY, reading=Reading(age=9)),
    "pulse trains": lambda layer: convert(layer, programming="pulse-trains"),
    "deployed": lambda layer: deploy(layer, "pcm"),
    "noise-aware": noise_aware,
}
# Each layer, and the shapes of a call that it takes. A list is a tuple among the arguments.
LAYERS = {
    "linear": (lambda: nn.Linear(4, 3), [(2, 4)]),
    "conv1d": (lambda: nn.Conv1d(2, 4, 2, padding=2, groups=2), [(2, 2, 2)]),
    "conv2d": (lambda: nn.Conv2d(2, 3, (2, 3), 2, (1, 0), (2, 1)), [(2, 2, 2, 3)]),
    "reflecting": (lambda: nn.Conv2d(1, 2, 3, 1, "same", padding_mode="reflect"), [(2, 1, 2, 3)]),
    "conv3d": (lambda: nn.Conv3d(1, 2, 2), [(2, 1, 2, 2, 3)]),
    "attention": (lambda: nn.MultiheadAttention(4, 2), [(3, 2, 4), (2, 2, 4), (2, 2, 4)]),
    "cross attention": (
        lambda: nn.MultiheadAttention(4, 2, kdim=3, vdim=2, batch_first=True),
        [(2, 1, 4), (2, 3, 3), (2, 3, 2)],
    ),
    "lstm": (lambda: nn.LSTM(2, 3, proj_size=2), [(3, 2, 2), [(1, 2, 2), (1, 2, 3)]]),
    "gru": (lambda: nn.GRU(2, 3, batch_first=True, bidirectional=True), [(2, 3, 2), (2, 2, 3)]),
    "rnn": (lambda: nn.RNN(2, 2, 2), [(3, 2, 2)]),
    "lstm cell": (lambda: nn.LSTMCell(2, 3), [(2, 2), [(2, 3), (2, 3)]]),
    "gru cell": (lambda: nn.GRUCell(2, 3), [(2, 2)]),
}
DTYPES = [torch.float64, torch.bfloat16, torch.int64, torch.bool]


@functools.cache
def versions(name):
    digital = LAYERS[name][0]()
    return digital, {path: make(digital) for path, make in PATHS.items()}


def outcome(layer, *arguments):
    try:
        output = layer(*arguments)
    except (RuntimeError, ValueError, AssertionError, IndexError):
        return "refused"
    return [(t.shape, t.dtype) for t in tree_leaves(output) if t is not None]


def changed(tensor, how, axis, size, dtype):
    shape = list(tensor.shape)
    place = axis % max(len(shape), 1)
    if how == "cast":
        return tensor.to(dtype)
    shape[place : place + (how != "insert")] = [] if how == "drop" else [size]
    return torch.rand(shape).to(tensor.dtype)


CHANGES = st.tuples(
    st.sampled_from([None, None, 0, 1, 2]),  # the tensor to change, or all of them
    st.sampled_from(["resize", "resize", "drop", "insert", "cast"]),
    st.integers(0, 4),
    st.integers(0, 5),
    st.sampled_from(DTYPES),
)


@pytest.mark.parametrize("name", LAYERS)
@settings(max_examples=25)
@given(changes=st.lists(CHANGES, min_size=1, max_size=2))
def test_a_layer_takes_and_refuses_what_its_original_does(name, changes):
    shapes = LAYERS[name][1]
    nested = isinstance(shapes[-1], list)
    tensors = [torch.rand(shape) for shape in (shapes[:1] + shapes[1] if nested else shapes)]
    for which, *change in changes:
        for n in range(len(tensors)) if which is None else [which % len(tensors)]:
            tensors[n] = changed(tensors[n], *change)
    arguments = (tensors[0], tuple(tensors[1:])) if nested else tensors
    digital, others = versions(name)
    expected = outcome(digital, *arguments)
    for path, layer in others.items():
        assert outcome(layer, *arguments) == expected, (path, [(t.shape, t.dtype) for t in tensors])


@pytest.mark.parametrize("width", [1, 2, 3])
def test_packed_sequences_are_checked_too(width):
    digital, others = versions("gru")
    packed = pack_sequence([torch.rand(3, width), torch.rand(2, width)])
    assert (outcome(digital, packed) == "refused") == (width != 2)
    assert all(outcome(layer, packed) == outcome(digital, packed) for layer in others.values())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, *DTYPES])
def test_autocast_widens_the_dtypes_as_it_does_for_torch(dtype):
    digital, others = versions("linear")
    x = torch.rand(2, 4).to(dtype)
    with torch.autocast("cpu"):
        assert all(outcome(layer, x) == outcome(digital, x) for layer in others.values())


@pytest.mark.parametrize("reading", READINGS.values(), ids=READINGS)
def test_a_crossbar_and_a_network_check_what_they_are_read_with(reading):
    weight = torch.rand(3, 4)
    matrix = Crossbar(weight, NOISY, reading=reading).matrix()
    exact, network = HopfieldNetwork([4, 3]), HopfieldNetwork([4, 3], reading=reading)
    for shape in [(), (3,), (4,), (0, 3), (0, 4), (2, 0), (2, 3), (2, 4), (2, 6), (2, 1, 4)]:
        for x in (torch.rand(shape), torch.ones(shape).long()):
            assert outcome(lambda x: x @ matrix, x) == outcome(lambda x: x @ weight, x)
            assert outcome(lambda x: x @ matrix.T, x) == outcome(lambda x: x @ weight.T, x)
            assert outcome(network, x) == outcome(exact, x)


def test_a_linear_layer_takes_sparse_and_nested_inputs():
    digital, x = nn.Linear(4, 3), torch.rand(5, 4)
    layer = convert(digital, "ideal", reading=Reading(input_bits=20))
    torch.testing.assert_close(layer(x.to_sparse()), digital(x))
    for layout in (torch.jagged, torch.strided):
        nested = torch.nested.nested_tensor([x[:2], x[2:]], layout=layout)
        torch.testing.assert_close(layer(nested).unbind(), digital(nested).unbind())
