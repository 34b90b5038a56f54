import copy
from functools import partial

import pytest
import torch
from helpers import assert_same_state, needs_kernels, with_threads
from torch.func import functional_call

from memtorch_eqprop import Memristor, reference_only
from memtorch_eqprop.learning import (
    EqProp,
    Lagrangian,
    ModifiedEqProp,
    RecurrentBackprop,
    hebbian,
    pseudo_inverse,
    storkey,
)
from memtorch_eqprop.learning.training import train
from memtorch_eqprop.networks import (
    GradientNetwork,
    KuramotoNetwork,
    PiecewiseNetwork,
    RateNetwork,
    Solver,
)
from memtorch_eqprop.ops import kernels

EXACT = Solver("euler", steps=20_000, tolerance=1e-13)
one_sided = partial(EqProp, estimator="one-sided")


def exact(kind, **options):
    return kind(5, memristor="ideal", init_scale=1, solver=EXACT, **options).double()


@pytest.mark.filterwarnings("ignore:The weight of")
@pytest.mark.parametrize(
    ("rule", "kind"), [(RecurrentBackprop, RateNetwork), (Lagrangian, PiecewiseNetwork)]
)
def test_exact_rules_pass_gradcheck(rule, kind):
    model = rule(exact(kind, symmetric=False))
    gain, names = model.network.layer.crossbar.gain, list(dict(model.named_parameters()))

    def output(input, *parameters):
        weight = parameters[0].detach()
        devices = {"g_pos": weight.relu() / gain, "g_neg": (-weight).relu() / gain}
        state = {f"network.layer.crossbar.{name}": g for name, g in devices.items()}
        return functional_call(model, state | dict(zip(names, parameters, strict=True)), input)

    arguments = torch.randn(3, 5).double(), *model.parameters()
    assert torch.autograd.gradcheck(
        output, [a.detach().clone().requires_grad_() for a in arguments]
    )


@pytest.mark.parametrize("kind", [GradientNetwork, KuramotoNetwork])
def test_eqprop_matches_finite_differences(kind):
    network, input = exact(kind), 0.5 * torch.randn(2, 5).double()
    if kind is KuramotoNetwork:  # frustrated, so that the rest depends on the weights
        network.layer.set_weight(-0.1 - 0.8 * torch.rand(5, 5))
        network.solver = Solver("euler", steps=2000)  # a nudge turns all phases, without end

    def loss(output):
        if kind is KuramotoNetwork:  # of phase differences, since all phases may turn together
            cos, sin = output.chunk(2, 1)
            return (cos[:, 0] * cos[:, 1] + sin[:, 0] * sin[:, 1]).mean()
        return (output - 1).square().sum(1).mean() / 2

    loss(EqProp(network, nudge=1e-4)(input)).backward()
    weight, direction = network.layer.crossbar.weight(), torch.randn(5, 5).double()
    direction, losses = (direction + direction.T).fill_diagonal_(0), []
    for step in (1e-6, -1e-6):
        network.layer.set_weight(weight + step * direction)
        losses.append(float(loss(network(input))))
    slope = float((network.layer.weight.grad * direction).sum())
    assert slope == pytest.approx((losses[0] - losses[1]) / 2e-6, rel=1e-3) and abs(slope) > 0.01


def test_modified_eqprop_obeys_the_papers_proposition():
    """Along the cost's gradient, its multiplier is the exact one (Zoppo et al. 2024, eq. 13)."""
    network, input = exact(PiecewiseNetwork, symmetric=False), torch.randn(1, 5).double()
    error, multipliers = torch.randn(1, 5).double(), []
    for rule in (Lagrangian(network), ModifiedEqProp(network, nudge=1e-6)):
        multipliers += torch.autograd.grad(rule(input), network.layer.bias, error)
    assert float(error @ multipliers[0]) == pytest.approx(float(error @ multipliers[1]), rel=1e-4)
    assert not torch.allclose(*multipliers, rtol=0.01)


@pytest.mark.parametrize("tolerance", [1e-4, None])
def test_a_diverging_side_network_is_reported_and_gives_no_gradient(tolerance):
    network = RateNetwork(
        4, memristor="ideal", solver=Solver("euler", steps=40, tolerance=tolerance)
    )
    network.layer.set_weight(torch.full((4, 4), 2.0))
    input = torch.zeros(1, 4, requires_grad=True)  # at rest on an unstable equilibrium
    with pytest.warns(RuntimeWarning) as caught:
        RecurrentBackprop(network)(input).sum().backward()
    assert "left out" in str(caught[-1].message)
    assert not input.grad.any() and not network.layer.weight.grad.any()


def test_a_rule_names_the_network_that_it_trains():
    with pytest.raises(ValueError, match="trains a RateNetwork"):
        RecurrentBackprop(GradientNetwork(3))
    with pytest.raises(ValueError, match="has no energy"):
        EqProp(RateNetwork(3))


def descend(rule, input, target, start):
    rates = dict.fromkeys(rule.parameters(), 0.1)
    return train(rule, input, target, batch_size=5, optimizer=rates, start=start)


@needs_kernels
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("memristor", ["ideal", Memristor.preset("tbfe", spread=0.1)], ids=str)
@pytest.mark.parametrize(
    ("rule", "kind"),
    [
        (one_sided, GradientNetwork),
        (one_sided, KuramotoNetwork),
        (partial(RecurrentBackprop, max_gain=0.8), RateNetwork),
        (ModifiedEqProp, PiecewiseNetwork),
    ],
)
def test_the_fused_path_equals_the_autograd_path_on_any_threads(rule, kind, memristor, symmetric):
    solver = Solver("euler", steps=10)  # more would let oscillators amplify the rounding
    ours = rule(kind(19, memristor=memristor, band=9, symmetric=symmetric, solver=solver))
    theirs, single, before = (copy.deepcopy(ours) for _ in range(3))
    input, start = torch.randn(2, 23, 19)
    lesson = input, ours.network.states(torch.randn(23, 19))[-1], start
    with kernels.watching() as paths:
        free = descend(ours, *lesson)
    with reference_only():
        torch.testing.assert_close(free, descend(theirs, *lesson), atol=1e-4, rtol=1e-4)
    assert not paths.reasons
    a, b, old = (model.network.layer.crossbar for model in (ours, theirs, before))
    torch.testing.assert_close(a.weight(), b.weight(), atol=1e-4, rtol=0)
    assert a.pulses.equal(b.pulses) and a.writes == b.writes and not a.g_pos.equal(old.g_pos)

    with with_threads(torch.get_num_threads() + 1):
        descend(single, *lesson)
    assert_same_state(single.state_dict(), ours.state_dict())


@pytest.mark.filterwarnings("ignore:The relaxation diverged")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_nan_never_reaches_a_conductance(dtype):
    model, input = (
        one_sided(GradientNetwork(4)).to(dtype),
        torch.full((2, 4), torch.nan, dtype=dtype),
    )
    before = model.network.layer.crossbar.weight()
    with pytest.raises(ValueError, match=r"Layer 'layer'.*NaN"):
        descend(model, input, input, input)
    assert model.network.layer.crossbar.weight().equal(before)


def test_closed_forms():
    patterns = torch.randn(3, 7).sign()
    w = torch.zeros(7, 7)
    for x in patterns:  # Storkey's rule, term by term
        old = w.clone()
        for i, j in (~torch.eye(7, dtype=torch.bool)).nonzero().tolist():
            h = [sum(old[a, k] * x[k] for k in range(7) if k not in (i, j)) for a in (i, j)]
            w[i, j] += (x[i] * x[j] - x[i] * h[1] - h[0] * x[j]) / 7
    torch.testing.assert_close(storkey(patterns), w)
    assert (patterns @ pseudo_inverse(patterns)).sign().equal(patterns)
    orthogonal = torch.tensor([[1, 1, -1, -1], [1, -1, 1, -1]])
    torch.testing.assert_close(hebbian(orthogonal), pseudo_inverse(orthogonal))
    with pytest.raises(ValueError, match="map 0 to -1"):
        hebbian(patterns.relu())
