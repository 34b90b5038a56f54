import copy

import pytest
import torch
from helpers import assert_same_state, needs_kernels, with_threads
from hypothesis import given
from hypothesis import strategies as st

from memtorch_eqprop import MemristiveLinear, Memristor, Programming, reference_only, usage
from memtorch_eqprop.learning import Ridge, SignDelta
from memtorch_eqprop.networks import EchoStateNetwork, TemporalProjection
from memtorch_eqprop.ops.library import native
from memtorch_eqprop.tasks.elm import JOULES, PULSES, estimated_writes

SPREAD = Memristor.preset("tbfe", spread=0.1)


@given(st.integers(1, 200), st.sampled_from(["uniform", "random", "window"]), st.booleans())
def test_the_hidden_layer_matches_reference_equation_and_stream(units, integration, count_signs):
    torch.manual_seed(units)
    options = {"integration": integration, "count_signs": count_signs, "memristor": SPREAD}
    hidden, x = TemporalProjection(5, units, frames=8, **options), torch.randn(19, 11, 5).relu()
    currents = x @ hidden.crossbar.weight().T
    taken = hidden.listens.T.repeat(2, 1)[:11] * (currents.sign() if count_signs else currents)
    whole, charge = hidden.feed(x), None
    torch.testing.assert_close(whole.values, taken.sum(1))
    with reference_only():
        torch.testing.assert_close(hidden.feed(x).values, whole.values)
    for frame in x.unbind(1):
        charge = hidden.feed(frame, charge)
    assert charge.values.equal(whole.values) and hidden(x).abs().eq(1).all()
    assert hidden.listens.sum(1).eq(8 if integration == "uniform" else 2).all()


@pytest.mark.parametrize("hidden", [TemporalProjection(4, 30, frames=6), EchoStateNetwork(4, 30)])
def test_what_follows_a_sequences_end_is_ignored(hidden):
    x = torch.randn(2, 9, 4)
    torch.testing.assert_close(hidden(x, torch.tensor([5, 9]))[:1], hidden(x[:1, :5]))


def test_projections():
    binary, balanced = (
        TemporalProjection(6, 99, frames=3, projection=p) for p in ("binary", "balanced")
    )
    assert binary.crossbar.g_pos.unique().tolist() == pytest.approx([2.1e-6, 69.5e-6])
    assert (
        binary.crossbar.weight().sum(1).abs().max()
        > 1
        > 1e-5
        > balanced.crossbar.weight().sum(1).abs().max()
    )
    on = TemporalProjection(60, 99, frames=3, projection="spread", memristor=SPREAD).crossbar.g_neg
    assert (on.mean(), on.std()) == pytest.approx((69.5e-6, 6.95e-6), rel=0.05)
    with pytest.raises(ValueError, match="devices that differ"):
        TemporalProjection(6, 9, frames=3, projection="spread")


def test_the_papers_rule_worked_out_on_paper():
    layer = MemristiveLinear(2, 3, False, programming=PULSES, init_scale=0, max_weight=63.5)
    rule, x = SignDelta(layer), torch.tensor([[1.0, -1]])
    rule.learn(x.repeat(2, 1), torch.tensor([0, 0]))  # all three are undecided, and then all right
    torch.testing.assert_close(layer.weight, torch.tensor([[1.0, -1], [-1, 1], [-1, 1]]))
    rule.learn(x, torch.tensor([1]))
    torch.testing.assert_close(layer.weight, torch.tensor([[0.0, 0], [0, 0], [-1, 1]]))
    assert usage(layer).pulses == (3 + 2) * 2 * 2


def test_the_rate_is_the_chance_of_a_pulse():
    x, label = torch.ones(1, 5000), torch.tensor([0])
    layer = MemristiveLinear(5000, 2, False, programming="stochastic", init_scale=0)
    SignDelta(layer, rate=0.25).learn(x, label)
    assert usage(layer).pulses == pytest.approx(2500, rel=0.06)
    with pytest.raises(ValueError, match="Use the stochastic"):
        SignDelta(MemristiveLinear(5000, 2, False, programming=PULSES), rate=0.25).learn(x, label)


@needs_kernels
@pytest.mark.parametrize(
    "programming", [PULSES, Programming(), Programming("stochastic", pair="both")]
)
@pytest.mark.parametrize(("margin", "rival"), [(0, False), (1.5, False), (1.5, True)])
@pytest.mark.parametrize("units", [37, 1100])
def test_training_matches_reference_on_any_threads(programming, margin, rival, units):
    memristor = Memristor.preset("tbfe", spread=0.1, levels=8)  # so that many saturate
    layer = MemristiveLinear(units, 4, False, memristor=memristor, programming=programming)
    ours = SignDelta(layer, margin=margin, rival=rival)
    theirs, single = copy.deepcopy(ours), copy.deepcopy(ours)
    examples = torch.randn(30, units).sign(), torch.randint(4, (30,))
    output = ours.learn(*examples)
    with reference_only():
        torch.testing.assert_close(output, theirs.learn(*examples), atol=1e-4, rtol=1e-4)
    assert (
        layer.crossbar.pulses.equal(theirs.readout.crossbar.pulses) and layer.crossbar.pulses.any()
    )
    with with_threads(torch.get_num_threads() + 1):
        single.learn(*examples)
    assert_same_state(single.state_dict(), ours.state_dict())


@pytest.mark.parametrize("penalty", [0, 0.1])
def test_ridge_copes_with_repeated_features(penalty):
    x, labels = torch.randn(50, 4).sign().repeat(1, 3), torch.randint(2, (50,))
    rule = Ridge(MemristiveLinear(12, 2, False, memristor="ideal"), penalty=penalty)
    rule.learn(x[:20], labels[:20])
    rule.learn(x[20:], labels[20:])
    rule.solve()
    stacked = torch.cat([x, (50 * penalty) ** 0.5 * torch.eye(12)]).double()
    targets = torch.cat([2 * torch.eye(2)[labels] - 1, torch.zeros(12, 2)]).double()
    wanted = torch.linalg.lstsq(stacked, targets, driver="gelsd").solution
    torch.testing.assert_close(rule.readout.weight, wanted.T.float())


def test_bad_examples_are_refused():
    rule = SignDelta(MemristiveLinear(3, 2, False))
    with pytest.raises(ValueError, match="NaN"):
        rule.learn(torch.full((1, 3), torch.nan), torch.tensor([0]))
    with pytest.raises(ValueError, match="label from 0 to 1"):
        rule.learn(torch.ones(1, 3), torch.tensor([2]))
    with pytest.raises(ValueError, match="bias=False"):
        SignDelta(MemristiveLinear(3, 2))


@needs_kernels
def test_opcheck():
    readout = MemristiveLinear(5, 3, False).crossbar.state().arguments()
    x, labels = torch.randn(4, 5), torch.tensor([0, 1, 2, 0])
    torch.library.opcheck(native.train_readout, (x, labels, *readout, 0.1, 0.0, True))
    torch.library.opcheck(
        native.integrate, (x[None], x.clone(), torch.ones(4, 2), 0, True, torch.zeros(1, 4))
    )
    torch.library.opcheck(native.hear, (x, torch.rand(3, 5), torch.rand(2, 2), 0.1, 2))
    with pytest.raises(RuntimeError, match="label"):
        native.train_readout(x, labels + 1, *readout, 0.1, 0.0, True)


@pytest.mark.parametrize(
    ("presentations", "hidden", "tbfe", "enode"),
    [
        (5000, 200, 154e-3, 0.65e-3),
        (3000, 200, 92.4e-3, 0.39e-3),
        (1400, 200, 43.12e-3, 0.182e-3),
        (60_000, 1200, 11.09, 46.8e-3),
        (12_000, 1200, 2.22, 9.36e-3),
        (5000, 1200, 0.924, 3.9e-3),
    ],
)
def test_the_estimate_gives_the_papers_table(presentations, hidden, tbfe, enode):
    energies = [estimated_writes(presentations, hidden) * each for each in JOULES.values()]
    assert energies == pytest.approx([tbfe, enode], rel=2e-3)
