"""A user's stages of the read path, and overrides of a crossbar's methods."""

import copy
import io
import math
import sys
from dataclasses import dataclass

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from memtorch_eqprop import (
    EqProp,
    HopfieldNetwork,
    InputError,
    MemristiveConv2d,
    MemristiveLinear,
    Memristor,
    Reading,
    ResistiveNetwork,
    convert,
    deploy,
    noise_aware,
)
from memtorch_eqprop._errors import NoEffectWarning
from memtorch_eqprop.crossbar import Crossbar, Stage
from memtorch_eqprop.crossbar.reading.settings import as_reading
from memtorch_eqprop.learning.training import train
from memtorch_eqprop.networks import ConvHopfieldNetwork, RateNetwork, Reservoir, TemporalProjection
from memtorch_eqprop.ops.kernels import watching


@dataclass(frozen=True)
class Leak(Stage):
    siemens: float = 2e-5

    def conductances(self, g, read):
        g[0] += self.siemens  # in place, which must reach no device
        return g


@dataclass(frozen=True)
class Saturate(Stage):
    limit: float = 0.1

    def outputs(self, y, read):
        return self.limit * torch.tanh(y / self.limit)


class Cube(Stage):
    def inputs(self, x, read):
        return x.pow_(3)


class Hiss(Stage):
    def outputs(self, y, read):
        return y + read.noise(y)


def linear(*stages, memristor="tbfe", **reading):
    torch.manual_seed(0)
    reading = Reading(stages=stages, **reading)
    return MemristiveLinear(8, 5, False, memristor=memristor, reading=reading)


@given(tile=st.integers(1, 9))
def test_stages_follow_their_formula_in_each_tile(tile):
    layer, x = linear(Cube(), Leak(), Saturate(), tile=tile), torch.randn(6, 8)
    before, held = x.clone(), layer.crossbar.weight()
    weight = held + layer.crossbar.gain * 2e-5
    tiles = [a**3 @ w.T for a, w in zip(x.split(tile, 1), weight.split(tile, 1), strict=True)]
    torch.testing.assert_close(layer(x), sum(0.1 * torch.tanh(10 * y) for y in tiles))
    assert x.equal(before) and layer.crossbar.weight().equal(held)


def test_stages_lie_between_the_converters():
    layer, x = linear(Cube(), Saturate(), input_range=0.5, output_range=0.03), torch.randn(6, 8)
    y = 0.1 * torch.tanh(10 * x.clamp(-0.5, 0.5) ** 3 @ layer.crossbar.weight().T)
    with torch.no_grad():
        torch.testing.assert_close(layer(x), y.clamp(-0.03, 0.03))


def test_gradients_pass_straight_through():
    layer, x = linear(Saturate()), torch.randn(6, 8, requires_grad=True)
    layer(x).sum().backward()
    torch.testing.assert_close(layer.weight.grad, x.sum(0).expand(5, 8))
    torch.testing.assert_close(x.grad, layer.weight.sum(0).expand(6, 8))


def test_a_stage_follows_the_writes_and_spares_missing_devices():
    mask = torch.rand(5, 8) > 0.5
    crossbar = Crossbar(torch.zeros(5, 8), reading=Reading(stages=Leak()), mask=mask)
    for value in (0.0, 0.5):
        crossbar.set_weight(torch.full((5, 8), value))
        expected = crossbar.weight() + mask * crossbar.gain * 2e-5
        torch.testing.assert_close(crossbar.sensed(), expected)


def test_each_stage_has_its_own_noise_which_resumes():
    layer, x = linear(Hiss(), Hiss()), torch.zeros(2000, 8)
    first, state = layer(x), copy.deepcopy(layer.state_dict())
    assert first.std().item() == pytest.approx(math.sqrt(2), rel=0.03)
    second = layer(x)
    layer.load_state_dict(state)
    assert layer(x).equal(second) and not first.equal(second)


@pytest.mark.parametrize("stage", [Leak(), Saturate()])
def test_a_stage_slows_only_reads(stage):
    layer = linear(stage, output_bits=8)
    with watching() as paths:
        layer(torch.rand(2, 8))
        layer.weight.data += 0.1
        layer.write()
    assert "programming" in paths.native
    assert list(paths.reasons.values()) == ["reading"] * stage.defines("outputs")


@pytest.mark.parametrize("stage", [Leak(1e-6), Saturate()], ids=repr)
def test_eqprop_trains_through_a_stage_and_still_programs_natively(stage):
    def trained(reading):
        torch.manual_seed(0)
        rule = EqProp(HopfieldNetwork([8, 6, 3], reading=reading))
        with watching() as paths:
            rates = dict.fromkeys(rule.parameters(), 0.5)
            target = torch.eye(3)[torch.arange(16) % 3]
            train(rule, torch.rand(16, 8), target, batch_size=4, optimizer=rates)
        assert "programming" in paths.native or reading is None
        return rule.network.layers[0].crossbar.pulses

    pulses = trained(Reading(stages=stage))
    assert pulses.any() and not pulses.equal(trained(None))


NETWORKS = {
    "hopfield": (lambda **o: HopfieldNetwork([16, 6, 3], **o), (4, 16)),
    "resistive": (lambda **o: ResistiveNetwork([16, 6, 3], **o), (4, 16)),
    "conv": (lambda **o: MemristiveConv2d(2, 4, 3, groups=2, **o), (4, 2, 4, 4)),
    "images": (lambda **o: ConvHopfieldNetwork((1, 6, 6), [2], [3], kernel_size=3, **o), (4, 36)),
    "rates": (lambda **o: RateNetwork(6, **o), (4, 6)),
    "reservoir": (lambda **o: Reservoir(20, inputs=2, **o), (9, 2)),
    "elm": (lambda **o: TemporalProjection(6, 40, frames=5, **o), (8, 5, 6)),
    "gru": (lambda **o: convert(nn.GRUCell(16, 3), **o), (4, 16)),
    "deployed": (lambda **o: deploy(nn.Linear(16, 3), **o), (4, 16)),
}


@pytest.mark.parametrize("stage", [Leak(), Hiss(), Cube()], ids=repr)
@pytest.mark.parametrize("name", NETWORKS)
def test_no_network_ignores_a_stage(name, stage):
    build, shape = NETWORKS[name]
    if name == "resistive" and not stage.defines("conductances"):
        with pytest.raises(InputError, match=type(stage).__name__):
            build(reading=Reading(stages=stage))
        return

    def output(reading):
        torch.manual_seed(0)
        with torch.no_grad():
            found = build(reading=reading)(torch.rand(shape))
        return found.state if name == "reservoir" else found

    assert not torch.allclose(output(Reading(stages=stage)), output(None), atol=1e-4)


def test_noise_aware_meets_a_stage_or_says_that_it_does_not():
    digital, x = nn.Linear(8, 5), torch.rand(3, 8)
    reading = Reading(stages=Leak())
    aware, chip = noise_aware(digital, "tbfe", reading=reading), deploy(digital, reading=reading)
    torch.testing.assert_close(aware(x), chip(x), atol=0.02, rtol=0)
    assert (aware(x) - digital(x)).abs().min() > 0.05
    with pytest.warns(NoEffectWarning, match="Saturate"):
        noise_aware(digital, reading=Reading(stages=Saturate()))


def test_stages_are_stored_as_plain_data_and_only_if_there_are_any():
    reading = Reading(stages=[Leak(1e-6), Cube()], output_bits=8)
    torch.save([reading.describe(), reading], file := io.BytesIO())
    described, whole = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert as_reading(described) == whole == reading
    assert "stages" not in Reading(stages=[]).describe() | Reading().__getstate__()


def test_a_description_imports_nothing():
    with pytest.raises(InputError, match="not imported"):
        Reading(stages={"class_path": "tabnanny.Nothing"})
    assert "tabnanny" not in sys.modules


class Undeclared(Saturate):
    limit = 3.0


class Misspelt(Stage):
    def output(self, y, read):
        return y


class Summing(Stage):
    def outputs(self, y, read):
        return y.sum(-1, True)


@pytest.mark.parametrize(
    ("stage", "message"),
    [
        (Undeclared(), "dataclass"),
        (Misspelt(), "no effect"),
        (Summing(), "shape"),
        (Saturate, "instances"),
        (Saturate(torch.ones(1)), "numbers"),
        ({"class_path": f"{__name__}.Saturate", "limt": 1}, "limit"),
    ],
)
def test_a_faulty_stage_is_refused(stage, message):
    with pytest.raises(InputError, match=message):
        linear(stage)(torch.rand(2, 8))


class Doubled(Crossbar):
    def weight(self):
        return 2 * super().weight()


class Negated(Crossbar):
    def matrix(self, weight=None):
        return super().matrix(-weight)


@pytest.mark.parametrize(("kind", "factor"), [(Doubled, 2), (Negated, -1)])
@pytest.mark.parametrize("reading", [{}, {"age": 100}, {"age": 100, "output_bits": 8}])
def test_an_override_is_obeyed_on_every_read_path(kind, factor, reading):
    device, x = Memristor.preset("tbfe", drift=0.05), torch.rand(3, 4, 5, 5)
    layer = MemristiveConv2d(4, 4, 3, groups=2, bias=False, memristor=device, reading=reading)
    usual, layer.crossbar.__class__ = layer(x), kind
    layer.refresh()
    torch.testing.assert_close(layer(x), factor * usual)


def test_an_override_under_a_released_name_is_obeyed():
    calls = []

    class Counting(Crossbar):
        def settle(self):
            calls.append(super().settle())

    Counting(torch.zeros(2, 2))
    assert calls


def test_a_recurrent_layer_obeys_a_hook_on_an_array():
    cell, x = convert(nn.RNNCell(4, 3, bias=False)), torch.rand(2, 4)
    cell.arrays["weight_ih"].register_forward_hook(lambda layer, input, output: 0 * output)
    assert not cell(x).any()
