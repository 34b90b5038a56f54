import copy
import os
from pathlib import Path

import pytest
import torch
from helpers import assert_near
from torch.nn import functional

from memtorch_eqprop import EqProp, HopfieldNetwork, Memristor, Solver, in_situ, usage

ESTIMATORS = ["one-sided", "random-sign", "centred"]


def unrolled(x, weights, biases):
    """The network's fixed point, written anew and differentiable by plain autograd."""
    states = [x, *(x.new_zeros(len(x), len(b)) for b in biases)]
    for _ in range(300):
        for i, (w, b) in enumerate(zip(weights, biases, strict=True), 1):
            states[i] = states[i - 1] @ w.T + b
            if i < len(weights):
                states[i] = (states[i] + states[i + 1] @ weights[i]).clamp(0, 1)
    return states[-1]


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("method", ["sweep", "euler"])
@pytest.mark.parametrize("sizes", [[6, 3], [6, 12, 3], [6, 12, 9, 7, 3]])
def test_nudging_gives_the_exact_gradient(estimator, method, sizes):
    network = HopfieldNetwork(sizes, solver=Solver(method, steps=5000, tolerance=1e-13)).double()
    x, labels = torch.randn(5, 6, dtype=torch.float64, requires_grad=True), torch.arange(5) % 3
    parameters = [x, *network.parameters()]
    exact = unrolled(x, parameters[1::2], parameters[2::2])
    expected = torch.autograd.grad(functional.cross_entropy(exact, labels), parameters)
    functional.cross_entropy(EqProp(network, estimator=estimator, nudge=1e-5)(x), labels).backward()
    for parameter, gradient in zip(parameters, expected, strict=True):
        assert (
            functional.cosine_similarity(parameter.grad.flatten(), gradient.flatten(), 0) >= 0.999
        )
        assert parameter.grad.norm() / gradient.norm() == pytest.approx(1, abs=0.01)


def test_gradcheck_through_the_input():
    network = HopfieldNetwork([4, 7, 2], solver=Solver(steps=500, tolerance=1e-14)).double()
    x = torch.randn(3, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(EqProp(network, nudge=1e-5), x)


def test_a_finite_nudge_gives_the_papers_equation_19():
    network = HopfieldNetwork([4, 7, 2], solver=Solver("euler", steps=20), clip_output=True)
    x, target = torch.rand(5, 4), torch.rand(5, 2)
    free = network.relax(x).states
    pulled = network.relax(x, start=free, target=target, nudge=1.0).states
    (EqProp(network, estimator="one-sided", nudge=1.0)(x) - target).square().sum().div(
        10
    ).backward()
    hebb = pulled[1].T @ pulled[0] - free[1].T @ free[0]
    torch.testing.assert_close(network.layers[1].weight.grad, -hebb / 5)


def test_random_signs_are_balanced():
    nudges = EqProp(HopfieldNetwork([2, 2]), estimator="random-sign")._nudges(4000)
    assert nudges.unique().tolist() == [-0.2, 0.2] and abs(nudges.mean()) < 0.01


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("policy", [None, "accumulate", "stochastic"])
def test_the_fused_path_and_autograd_give_the_same_result(estimator, policy):
    memristor = Memristor.preset("tbfe", spread=0.1) if policy else "ideal"
    network = HopfieldNetwork([20, 30, 12, 4], memristor=memristor, programming=policy or "verify")
    fused = EqProp(network, estimator=estimator, nudged_steps=6)
    looped, start = copy.deepcopy(fused), copy.deepcopy(network)
    x, target, rates = torch.randn(45, 20).relu(), torch.rand(45, 4), [0.5, 0.3, 0.1]
    output, _ = fused.train_sgd(x, target, batch_size=8, rate=rates)

    layers = looped.network.layers
    groups = [{"params": a.parameters(), "lr": rate} for a, rate in zip(layers, rates, strict=True)]
    optimizer, outputs = in_situ(torch.optim.SGD(groups), looped), []
    for inputs, targets in zip(x.split(8), target.split(8), strict=True):
        optimizer.zero_grad()
        outputs.append(looped(inputs))
        ((outputs[-1] - targets).square().sum(1).mean() / 2).backward()
        optimizer.step()
    torch.testing.assert_close(output, torch.cat(outputs))
    assert_near(fused.state_dict(), looped.state_dict(), 1e-3)
    assert usage(fused) == usage(looped)
    assert all((a.weight != b.weight).any() for a, b in zip(layers, start.layers, strict=True))


@pytest.mark.parametrize("memristor", ["tbfe", "ideal"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_nan_stops_fused_training_before_it_reaches_a_conductance(memristor, dtype):
    rule, x = EqProp(HopfieldNetwork([4, 9, 2], memristor=memristor)).to(dtype), torch.rand(20, 4)
    x[13, 2] = torch.nan
    with pytest.raises(ValueError, match=r"Layer 'layers\.0'"):
        rule.train_sgd(x, torch.rand(20, 2), batch_size=4, rate=0.1)
    assert all(tensor.isfinite().all() for tensor in rule.state_dict().values())


def test_a_frozen_layer_gets_no_pulses():
    rule = EqProp(HopfieldNetwork([4, 9, 2], programming="stochastic"))
    rule.network.layers[0].requires_grad_(False)
    rule.train_sgd(torch.rand(80, 4), torch.rand(80, 2), batch_size=4, rate=0.3)
    assert usage(rule.network.layers[0]).pulses == 0 < usage(rule).pulses


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads Linux's /proc")
def test_memory_is_flat_over_batches_and_steps():
    rule = EqProp(HopfieldNetwork([300, 500, 10], solver=Solver(steps=3)))
    x, target = torch.rand(64, 300), torch.rand(64, 10)

    def megabytes_after(batches, steps):
        rule.network.solver = Solver(steps=steps)
        for _ in range(batches):
            rule.train_sgd(x, target, batch_size=64, rate=0.001)
            rule(x).sum().backward()
        return (
            int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6
        )

    before = megabytes_after(20, 3)
    assert megabytes_after(150, 3) - before < 30  # one kept weight matrix a batch would add 90
    assert megabytes_after(1, 1000) - before < 30  # one kept state a step would add 130


def test_tied_layers_get_the_update_of_both():
    ours = EqProp(HopfieldNetwork([6, 6, 6], memristor="ideal"))
    ours.network.layers[1].weight = ours.network.layers[0].weight
    theirs, x, target = copy.deepcopy(ours), torch.rand(5, 6), torch.rand(5, 6)
    ours.train_sgd(x, target, batch_size=5, rate=0.1)
    optimizer = in_situ(torch.optim.SGD(theirs.parameters(), 0.1), theirs)
    (theirs(x, loss_scale=1) - target).square().sum().div(10).backward()
    optimizer.step()
    torch.testing.assert_close(list(ours.parameters()), list(theirs.parameters()))
