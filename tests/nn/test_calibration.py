"""Calibration and `usage` take data in whatever form the model does."""

import itertools
import weakref
from collections import UserDict

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils.rnn import pack_sequence
from torch.utils.data import DataLoader, TensorDataset

from memtorch_eqprop import HopfieldNetwork, InputError, Reading, Solver, convert, deploy, usage
from memtorch_eqprop.calls import meanings
from memtorch_eqprop.crossbar.cost.usage import weight_arrays

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Some weight matrices")
BITS = Reading(input_bits=8, output_bits=8)


def ranges(model, data, memristor="ideal"):
    chip = deploy(model, memristor, seed=0, reading=BITS, calibration=data)
    return [each for crossbar in weight_arrays(chip).values() for each in crossbar.reading.ranges]


class Two(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b = nn.Linear(4, 2), nn.Linear(4, 2)

    def forward(self, left, right):
        return self.a(left) + self.b(right)


class Paired(Two):
    def forward(self, pair):
        return super().forward(pair[0], pair[1])


class Keyed(Two):
    def forward(self, batch):
        return super().forward(batch["left"], batch["right"])


class Words(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(30, 4), nn.Linear(4, 30)

    def forward(self, input_ids, attention_mask=None):
        vectors = self.table(input_ids)
        return self.head(vectors if attention_mask is None else vectors * attention_mask[..., None])


class Shifted(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(4, 4)

    def forward(self, x, shift=0):
        return self.layer(x + shift)


def problem(kind):
    """Returns a model, its inputs by name, and labels. The last samples are the largest."""
    growth = torch.linspace(0.1, 1, 12)[:, None]
    x, other, y = growth * torch.rand(12, 4), 9 * growth * torch.rand(12, 4), 500 * torch.rand(12)
    ids = torch.randint(30, (12, 5))
    return {
        "one": (nn.Linear(4, 1), {"input": x}, y),
        "wide targets": (nn.Linear(4, 2), {"input": x}, y[:, None].expand(12, 2)),
        "two": (Two(), {"left": x, "right": other}, y),
        "words": (Words(), {"input_ids": ids}, torch.randint(3, (12,))),
        "masked": (Words(), {"input_ids": ids, "attention_mask": (ids > 9).long()}, ids.flip(1)),
        "recurrent": (nn.GRU(2, 3, batch_first=True), {"input": x.view(12, 2, 2)}, y),
        "network": (HopfieldNetwork([4, 3, 2], solver=Solver(steps=3)), {"input": x}, y),
    }[kind]


FORMS = {
    "arguments": lambda inputs, y: tuple(inputs.values()),
    "labelled": lambda inputs, y: (*inputs.values(), y),
    "labelled list": lambda inputs, y: [*inputs.values(), y],
    "nested": lambda inputs, y: (tuple(inputs.values()), y),
    "keywords": lambda inputs, y: dict(reversed(inputs.items())),
    "labelled keywords": lambda inputs, y: UserDict(labels=y, **inputs),
    "keywords and labels": lambda inputs, y: (inputs, y),
    "arrays": lambda inputs, y: tuple(each.numpy() for each in (*inputs.values(), y)),
}
KINDS = ["one", "wide targets", "two", "words", "masked", "recurrent", "network"]


@pytest.mark.parametrize("kind", KINDS)
def test_every_form_gives_what_a_direct_call_does(kind):
    model, inputs, y = problem(kind)
    exact, seen = convert(model, "ideal") if kind != "network" else model, ranges(model, inputs)
    chip = deploy(exact, "tbfe")
    cost = usage(chip, inputs).chip.inference.counts
    for name, form in FORMS.items():
        parts = [
            form({key: each[n : n + 4].clone() for key, each in inputs.items()}, y[n : n + 4])
            for n in (0, 4, 8)
        ]
        for make in (lambda: form(inputs, y), parts.copy, parts.__iter__):  # noqa: B023
            assert ranges(model, make()) == pytest.approx(seen, rel=1e-3), name
            assert usage(chip, make()).chip.inference.counts == pytest.approx(cost), name
    if kind in ("one", "two"):
        assert seen[::2] == pytest.approx([float(x.max()) for x in inputs.values()], rel=0.11)


def test_a_model_may_take_a_pair_or_a_dict_as_its_one_argument():
    two, inputs, y = problem("two")
    expected, (left, right) = ranges(two, inputs), inputs.values()
    for kind, forms in {
        Paired: [(left, right), ((left, right),), [[left, right], y], [((left, right), y)] * 2],
        Keyed: [inputs, inputs | {"label": y}, [(inputs, y)] * 2],
    }.items():
        (model := kind()).load_state_dict(two.state_dict())
        assert all(ranges(model, data) == expected for data in forms)


def test_an_optional_state_and_a_packed_sequence_reach_the_model():
    lstm, x, h = nn.LSTM(2, 3, batch_first=True), torch.rand(4, 5, 2), torch.full((1, 4, 3), 7.0)
    assert ranges(lstm, (x, (h, h)))[2] == pytest.approx(7)
    packed, chip = pack_sequence(list(x)), deploy(lstm)
    assert ranges(lstm, packed) == pytest.approx(ranges(lstm, x))
    assert usage(chip, packed).chip == usage(chip, x).chip


def test_labels_are_no_inputs_even_where_the_model_would_take_them():
    x, layer = torch.rand(16, 16), nn.Linear(16, 1)
    batch = next(iter(DataLoader(TensorDataset(x, 500 * torch.rand(16)), batch_size=16)))
    assert ranges(layer, batch, "pcm") == ranges(layer, x, "pcm")
    assert ranges(layer, {"image": x, "label": batch[1]}) == ranges(layer, x)


def test_what_has_two_meanings_is_refused_with_a_remedy_that_works():
    square, x, y = nn.Linear(4, 4), torch.rand(6, 4), 500 * torch.rand(6, 4)
    for data in ([x, y], (x, y)):
        with pytest.raises(InputError, match=r"iter\(batches\)"):
            ranges(square, data)
    both = torch.cat([x, y])
    for data in (iter([x, y]), both.split(6)):
        assert ranges(square, data) == pytest.approx(ranges(square, both))
    assert ranges(square, [(x, y)]) == ranges(square, x)
    assert ranges(nn.Linear(4, 2), [x, y])[0] > 400  # which cannot be this model's labels
    with pytest.warns(UserWarning, match="taken for batches"):
        ranges(square, [x, x.flip(0)])
    with pytest.raises(InputError, match="argument shift"):
        ranges(Shifted(), [(x, y)])
    assert ranges(Shifted(), {"x": x, "shift": y})[0] > 400
    assert usage(deploy(Shifted()), (x, y)).chip.inference.counts["array_reads"] == 1


def test_data_that_the_model_does_not_take_is_named():
    x = torch.rand(6, 4)
    for data in ((x, x[:, :3]), {"left": x}, [["a", "b"]], "file.csv"):
        with pytest.raises(InputError, match=r"calibration data holds a .* does not take"):
            ranges(Two(), data)
    with pytest.warns(UserWarning, match="left out: shfit"):
        ranges(Shifted(), {"x": x, "shfit": x})


def test_all_of_a_stream_counts_and_none_of_it_is_kept(monkeypatch):
    alive = []

    def stream():
        for n in range(300):
            assert sum(each() is not None for each in alive) < 3
            alive.append(weakref.ref(x := torch.full((1, 4), 5.0 if n == 299 else 0.001)))
            yield x, torch.zeros(1)

    assert ranges(nn.Linear(4, 2), stream())[0] == 5
    one_in_many = torch.full((50_000, 4), 0.001)
    one_in_many[777, 1] = 5
    assert ranges(nn.Linear(4, 2), one_in_many)[0] == 5
    monkeypatch.setattr(meanings, "MOST_STREAMED", 9)
    with pytest.warns(UserWarning, match="first 9 batches"):
        ranges(nn.Linear(4, 2), itertools.repeat(torch.rand(1, 4)))
    assert ranges(nn.Linear(4, 2), DataLoader(one_in_many[760:780]))[0] == 5


@given(st.integers(2, 12), st.sampled_from([1e-6, 1, 1e5]), st.integers(1, 3), st.integers(0, 99))
def test_the_range_has_about_the_least_error_on_the_values_themselves(bits, unit, tail, seed):
    x = unit * torch.randn(1000, 4, generator=torch.Generator().manual_seed(seed)) ** tail
    chip = deploy(nn.Linear(4, 1), "ideal", reading=Reading(input_bits=bits), calibration=x)

    def error(limit):
        step = limit / (2 ** (bits - 1) - 1)
        return ((x.clamp(-limit, limit) / step).round() * step - x).square().sum()

    best = min(error(float(x.abs().max()) * 0.9**n) for n in range(40))
    assert error(chip.crossbar.reading.input_range) <= 1.05 * best


def test_ranges_hold_under_any_reading_that_sets_none():
    chip = deploy(nn.Linear(8, 4), "pcm", reading=BITS, calibration=torch.rand(64, 8))
    crossbar = chip.crossbar
    found = crossbar.reading.ranges
    crossbar.reading = Reading(input_bits=4, output_bits=6, age=3600)
    assert all(found) and crossbar.reading.ranges == found
    crossbar.reading = Reading()
    assert (
        not crossbar.reading.converts
        and deploy(chip, reading=BITS).crossbar.reading.ranges == found
    )
    crossbar.reading = Reading(input_bits=8, input_range=3.0, output_bits=8)
    assert crossbar.reading.ranges == (3, found[1])
    crossbar.reading = BITS
    assert crossbar.reading.ranges == (None, found[1])
    crossbar.set_ranges(None, None)
    assert crossbar.reading == BITS


def test_batches_of_different_forms_all_count():
    layer, x, y = nn.Linear(4, 2), torch.rand(8, 4), torch.full((8,), 500.0)
    expected = ranges(layer, torch.cat([x, 5 * x]))
    for data in ([x, (5 * x, y)], [(x, y), 5 * x], [{"input": x}, {"input": 5 * x, "label": y}]):
        assert ranges(layer, data) == pytest.approx(expected)
    assert ranges(layer, (x, {"boxes": 500 * x})) == ranges(layer, x)
