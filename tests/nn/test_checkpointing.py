"""Activation checkpointing meets the same read noise again, and its reads are counted once."""

import copy
from functools import partial

import pytest
import torch
from helpers import assert_same_state
from torch import nn
from torch.utils.checkpoint import checkpoint

from memtorch_eqprop import EqProp, HopfieldNetwork, Memristor, Reading, convert, usage

pytestmark = pytest.mark.filterwarnings("error")
NOISY = {"memristor": Memristor.preset("tbfe", read_noise=0.05), "reading": Reading(voltage=0.1)}
MODELS = {
    "linear": lambda: convert(
        nn.Sequential(nn.Linear(8, 8), nn.Dropout(), nn.Linear(8, 8)), **NOISY
    ),
    "conv": lambda: convert(nn.Sequential(nn.Conv1d(4, 4, 3, padding=1), nn.Tanh()), **NOISY),
    "attention": lambda: convert(nn.TransformerEncoderLayer(8, 2, 8), **NOISY),
    "eqprop": lambda: nn.Sequential(EqProp(HopfieldNetwork([8, 9, 8], **NOISY)), nn.Tanh()),
}
USES = {
    "once": lambda call, model, x: call(model, x),
    "in two segments": lambda call, model, x: call(model, call(model, x)),
    "twice in a segment": lambda call, model, x: call(lambda x: model(model(x)), x),
    "twice on one input": lambda call, model, x: call(model, x) + 2 * call(model, x),
}


def outcome(model, use, call):
    torch.manual_seed(1)
    model, x = copy.deepcopy(model), torch.rand(4, 8, requires_grad=True)
    for _ in range(2):
        use(call, model, x).square().mean().backward()
    return [x.grad, *(p.grad for p in model.parameters())], model


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("name", MODELS)
def test_gradients_and_counts_are_those_of_a_plain_pass(name, use, reentrant):
    model = MODELS[name]()
    wanted, plain = outcome(model, USES[use], lambda function, x: function(x))
    got, replayed = outcome(model, USES[use], partial(checkpoint, use_reentrant=reentrant))
    torch.testing.assert_close(got, wanted, rtol=1e-5, atol=0)
    assert_same_state(replayed.state_dict(), plain.state_dict())
    assert usage(replayed).read_energy > 0


def test_reads_that_cannot_be_told_apart_are_reported():
    layer = convert(nn.Linear(8, 8), **NOISY)
    output = checkpoint(lambda x: layer(x) * layer(x), torch.rand(4, 8), use_reentrant=False)
    with pytest.warns(UserWarning, match="not twice on the same input"):
        output.sum().backward()
