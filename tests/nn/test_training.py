"""`MemristiveLinear` and `in_situ` in plain torch loops."""

import warnings

import pytest
import torch
from torch import nn, optim

from memtorch_eqprop import MemristiveLinear, Memristor, in_situ, usage

pytestmark = pytest.mark.filterwarnings("error")


def perceptron(linear=MemristiveLinear, **options):
    torch.manual_seed(0)
    return nn.Sequential(linear(6, 16, **options), nn.Tanh(), linear(16, 2, **options))


def train(model, optimizer, steps=30, scheduler=None):
    random = torch.Generator().manual_seed(1)
    for step in range(steps):
        x = torch.randn(20 + step % 3, 6, generator=random)

        def closure(x=x):
            optimizer.zero_grad()
            loss = (model(x) - x[:, :2] / 2).square().mean()
            loss.backward()
            if scheduler:
                nn.utils.clip_grad_norm_(model.parameters(), 0.3)
            return loss.detach()

        loss = optimizer.step(closure)
        if scheduler:
            scheduler.step()
    return loss


@pytest.mark.parametrize(
    "make",
    [
        lambda groups: optim.SGD(groups, lr=0.1),
        lambda groups: optim.SGD(groups, lr=0.1, momentum=0.9, weight_decay=0.01),
        lambda groups: optim.Adam(groups, lr=0.01),
        lambda groups: optim.AdamW(groups, lr=0.01, fused=True),
    ],
)
def test_on_ideal_devices_optimizers_match_nn_linear(make):
    ours, theirs = perceptron(memristor="ideal"), perceptron(nn.Linear)
    theirs.load_state_dict(dict(ours.named_parameters()))
    for model in (ours, theirs):
        groups = [{"params": model[0].parameters(), "lr": 0.02}, {"params": model[2].parameters()}]
        optimizer = in_situ(make(groups), model) if model is ours else make(groups)
        train(model, optimizer, scheduler=optim.lr_scheduler.StepLR(optimizer, 10, 0.5))
    for i in (0, 2):
        torch.testing.assert_close(ours[i].crossbar.weight(), theirs[i].weight)


@pytest.mark.parametrize("policy", ["accumulate", "stochastic", "verify"])
def test_it_learns_on_real_devices(policy):
    model = perceptron(memristor=Memristor.preset("tbfe", spread=0.1), programming=policy)
    assert usage(model).pulses == 0
    assert train(model, in_situ(optim.Adam(model.parameters(), 0.01), model), 200) < 0.02
    assert usage(model).pulses > 0
    assert torch.equal(model[0].weight, model[0].crossbar.weight())


def test_lbfgs_sees_its_own_moves():
    model = perceptron(memristor="ideal")
    optimizer = optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe")
    assert train(model, in_situ(optimizer, model), 4) < 0.02


def test_forward_reads_the_conductances_and_changes_none():
    layer, x = MemristiveLinear(3, 2, bias=False), torch.randn(5, 3, requires_grad=True)
    layer.crossbar.g_pos.fill_(40e-6)
    layer.crossbar.g_neg.fill_(10e-6)
    y = layer(x)
    y.sum().backward()
    torch.testing.assert_close(y, layer.crossbar.gain * 30e-6 * x.sum(1, True).expand(5, 2))
    torch.testing.assert_close(layer.weight.grad, x.sum(0).expand(2, 3))
    assert (layer.crossbar.g_pos == 40e-6).all()
    assert torch.autograd.gradcheck(layer.double(), x.double())


def test_forgetting_in_situ_is_told():
    model = perceptron()
    with pytest.warns(UserWarning, match=r"in_situ\(optimizer, model\)"):
        train(model, optim.SGD(model.parameters(), 0.1), 2)
    with pytest.raises(ValueError, match="no memristive layer"):
        in_situ(optim.SGD(model.parameters(), 0.1), nn.Linear(1, 1))


def test_frozen_weights_get_no_pulses():
    model = perceptron(programming="stochastic")
    model[0].requires_grad_(False)
    train(model, in_situ(optim.SGD(model.parameters(), 0.1, weight_decay=0.1), model))
    assert usage(model[0]).pulses == 0 < usage(model[2]).pulses


def test_reuse_ties_and_micro_batches_give_one_write_a_step():
    a, b = MemristiveLinear(4, 4), MemristiveLinear(4, 4)
    b.weight = a.weight
    model = nn.Sequential(a, a, b)
    optimizer = in_situ(in_situ(optim.SGD(model.parameters(), 0.1), model), model)
    for batch in (3, 8):
        model(torch.randn(batch, 4)).square().mean().backward()
    optimizer.step()
    assert a.crossbar is b.crossbar and a.crossbar.writes == 1
    assert usage(model).pulses == a.crossbar.pulses.sum() > 0


@pytest.mark.parametrize("memristor", ["tbfe", "ideal"])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_nan_never_reaches_a_conductance_and_the_layer_is_named(memristor, bad):
    model = perceptron(memristor=memristor)
    optimizer, before = (
        in_situ(optim.SGD(model.parameters(), 0.1), model),
        model[2].crossbar.weight(),
    )
    model[2].weight.grad = torch.full((2, 16), bad)
    with pytest.raises(ValueError, match=r"Layer '2'.*NaN"):
        optimizer.step()
    assert torch.equal(model[2].crossbar.weight(), before) and torch.equal(model[2].weight, before)


def test_set_weight_writes_by_counted_pulses():
    layer = MemristiveLinear(4, 4, max_weight=1)
    layer.set_weight(torch.eye(4) / 2)
    with warnings.catch_warnings(action="error"):
        torch.testing.assert_close(layer.read(), torch.eye(4) / 2, atol=0.51 / 127, rtol=0)
    assert usage(layer).pulses > 0
