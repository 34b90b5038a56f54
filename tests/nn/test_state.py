"""Saving, copying and casting, for every kind of module."""

import copy
import io
import json
import pickle

import pytest
import torch
from helpers import assert_same_state, step_of
from torch import nn

from memtorch_eqprop import (
    EqProp,
    HopfieldNetwork,
    MemristiveConv1d,
    MemristiveConv2d,
    MemristiveConv3d,
    MemristiveLinear,
    Memristor,
    Reading,
    in_situ,
    usage,
)
from memtorch_eqprop.networks import ConvHopfieldNetwork

pytestmark = pytest.mark.filterwarnings("error")
NOISY = {"memristor": Memristor.preset("tbfe", spread=0.1, cycle_noise=0.2)}
ROUGH = {
    "memristor": Memristor.preset("tbfe", read_noise=0.01, drift=0.01, drift_spread=0.1),
    "reading": Reading(output_bits=8, tile=4, wire_resistance=9, age=9, voltage=0.1),
}
modules = pytest.mark.parametrize(
    "make",
    [
        lambda: MemristiveLinear(5, 3, programming="stochastic", **NOISY),
        lambda: MemristiveLinear(5, 5, mask=~torch.eye(5).bool(), symmetric=True, **NOISY),
        lambda: MemristiveLinear(5, 3, **ROUGH),
        lambda: nn.Sequential(nn.Unflatten(1, (1, 5)), MemristiveConv1d(1, 2, 3, **NOISY)),
        lambda: nn.Sequential(
            nn.Unflatten(1, (5, 1, 1)), MemristiveConv2d(5, 5, 1, groups=5, **ROUGH)
        ),
        lambda: nn.Sequential(nn.Unflatten(1, (1, 1, 1, 5)), MemristiveConv3d(1, 2, 1, **NOISY)),
        lambda: EqProp(
            ConvHopfieldNetwork((5, 1, 1), [4], [3], kernel_size=1, pool_size=1, **ROUGH)
        ),
        lambda: EqProp(HopfieldNetwork([5, 8, 3], **ROUGH)),
        lambda: EqProp(HopfieldNetwork([5, 8, 3], **NOISY), estimator="random-sign"),
    ],
)


def train(model, steps=5):
    optimizer = in_situ(torch.optim.SGD(model.parameters(), 0.2), model)
    x = torch.linspace(0, 1, 20, dtype=next(model.parameters()).dtype).view(4, 5)
    for _ in range(steps):
        optimizer.zero_grad()
        (model(x) - 0.5).square().mean().backward()
        optimizer.step()
    return model


def saved(model):
    torch.save(model.state_dict(), file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@modules
def test_a_fresh_and_a_used_model_go_on_exactly_like_the_saved_one(make):
    original = train(make())
    state = saved(original)
    train(original)
    for other in (make(), train(make(), 2)):
        other.load_state_dict(state, strict=True)
        assert_same_state(train(other).state_dict(), original.state_dict())


@modules
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_training_a_copy_leaves_the_original_alone(make, clone):
    original = train(make())
    before, twin = saved(original), train(clone(original))
    assert_same_state(original.state_dict(), before)
    assert usage(twin).pulses > usage(original).pulses
    assert_same_state(train(original).state_dict(), twin.state_dict())


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("method", ["to", "type"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: MemristiveLinear(5, 3, **NOISY),
        lambda: MemristiveLinear(5, 3, **ROUGH),
        lambda: MemristiveConv1d(4, 2, 3, max_weight=0.3, **NOISY),
    ],
)
def test_casts_keep_microsiemens_and_counters(dtype, method, make):
    layer = train(make())
    layer.crossbar.pulses += 2**24 + 1
    g, spent, seed = layer.crossbar.g_pos.clone(), usage(layer), int(layer.crossbar.seed)
    once = saved(getattr(layer, method)(dtype))
    assert_same_state(getattr(layer, method)(dtype).state_dict(), once)
    assert torch.equal(layer.crossbar.g_pos.float(), g)
    assert (usage(layer), int(layer.crossbar.seed)) == (spent, seed)
    assert usage(train(layer)).pulses > spent.pulses
    assert layer.weight.dtype == dtype


def test_weights_stored_on_one_device_are_written_to_another():
    source, layer = train(MemristiveLinear(5, 3)), MemristiveLinear(5, 3, memristor="feox")
    with pytest.warns(UserWarning, match="another memristor"):
        layer.load_state_dict(saved(source))
    assert layer.crossbar.g_pos.min() >= 1.5e-3 and usage(layer).pulses > 0
    assert torch.equal(layer.weight, layer.crossbar.weight())
    assert (layer.weight - source.weight).abs().max() <= 0.51 * step_of(layer.crossbar)


def test_the_gain_is_stored_with_the_conductances():
    source, layer = MemristiveLinear(5, 3, max_weight=0.7), MemristiveLinear(5, 3)
    layer.load_state_dict(saved(source))
    assert torch.equal(layer.read(), source.read())


def test_a_newer_format_is_refused():
    state = saved(layer := MemristiveLinear(2, 2))
    state["crossbar._extra_state"] = torch.tensor(list(json.dumps({"format": 2}).encode()))
    with pytest.raises(ValueError, match="Upgrade"):
        layer.load_state_dict(state)
