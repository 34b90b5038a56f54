"""A custom part slows only itself, and every path obeys it or says that it cannot."""

import copy
from contextlib import nullcontext

import pytest
import torch
from differential.setups import NativeCalls
from helpers import needs_kernels

from memtorch_eqprop import EqProp, MemristiveLinear, Memristor, Reading, Solver, reference_only
from memtorch_eqprop import networks as nets
from memtorch_eqprop._errors import NoEffectWarning, NotFiniteError
from memtorch_eqprop.crossbar import Crossbar, PulseTrains
from memtorch_eqprop.learning import Estimator, SignDelta
from memtorch_eqprop.learning.losses import cross_entropy
from memtorch_eqprop.learning.training import train
from memtorch_eqprop.networks.solver import UnsettledWarning
from memtorch_eqprop.nn.optim import distinct_layers
from memtorch_eqprop.ops.kernels import watching

NOISY = {"memristor": Memristor.preset("tbfe", read_noise=0.05), "reading": Reading(voltage=0.1)}
NETWORKS = {
    "relax": (nets.HopfieldNetwork, [[12, 17, 12]], {}),
    "relax_analog": (nets.HopfieldNetwork, [[12, 17, 9, 12]], NOISY),
    "relax_resistive": (nets.ResistiveNetwork, [[12, 17, 12]], {}),
    "relax_convolutional": (nets.ConvHopfieldNetwork, [(1, 3, 4), [3], [12]], {"kernel_size": 2}),
    "relax_recurrent": (nets.GradientNetwork, [12], {}),
}
PATHS = pytest.mark.parametrize("path", [nullcontext, reference_only])


class OwnTrains(PulseTrains):
    pass


def build(op, subclass=False, **given):
    torch.manual_seed(0)
    kind, arguments, options = NETWORKS[op]
    return (type("Mine", (kind,), {}) if subclass else kind)(*arguments, **options | given)


def layers_of(model):
    return list(distinct_layers(model).values())


def descend(rule, rates=(0.1, 0.1, 0.1), input=None, **given):
    layers = zip(layers_of(rule), rates, strict=False)
    each = {p: rate * layer.rate_unit for layer, rate in layers for p in layer.parameters()}
    x, y = torch.rand(2, 10, 12)
    return train(
        rule, x if input is None else input, y, batch_size=4, **{"optimizer": each} | given
    )


@needs_kernels
@pytest.mark.parametrize("op", NETWORKS)
@pytest.mark.parametrize("part", ["adam", "loss", "scheme", "network", "rule", "estimator"])
def test_a_custom_part_keeps_the_native_relaxation(op, part):
    network = build(
        op, part == "network", **{"programming": OwnTrains()} if part == "scheme" else {}
    )
    estimator = Estimator([2, 1, 0], [-0.5, 2, -1.5]) if part == "estimator" else "one-sided"
    rule = (type("Mine", (EqProp,), {}) if part == "rule" else EqProp)(network, estimator=estimator)
    given = {"loss": cross_entropy} if part == "loss" else {}
    if part == "adam":
        given["optimizer"] = torch.optim.Adam(rule.parameters(), 1e-8)
    with NativeCalls() as calls, watching() as paths:
        descend(rule, **given)
    assert op in calls.names and "relaxation" in paths.native
    assert "training" in paths.reasons.values() and "relaxation" not in paths.reasons.values()


@needs_kernels
@pytest.mark.parametrize("nudge", [0, 0.3])
@pytest.mark.parametrize(
    ("op", "given"),
    [
        ("relax_resistive", NOISY),
        ("relax_resistive", {"nudging": "voltage", "solver": Solver(steps=99, tolerance=1e-3)}),
        ("relax_analog", {"solver": Solver("euler", steps=99, tolerance=1e-2)}),
        ("relax_analog", {"reading": Reading(input_bits=20, output_range=0.4, voltage=0.1)}),
        ("relax_analog", {"memristor": Memristor.preset("tbfe", read_noise=0.1, parallel=2)}),
        ("relax_analog", {"memristor": "pcm", "reading": Reading(age=1e4, compensate_drift=True)}),
        ("relax_analog", {"memristor": "tbfe", "clip_output": True}),
    ],
)
def test_a_relaxation_agrees_with_its_definition(op, given, nudge):
    theirs = copy.deepcopy(ours := build(op, **given))
    x, y = torch.rand(2, 21, 12)
    with NativeCalls() as calls:
        found = ours.relax(x, target=y if nudge else None, nudge=nudge)
    with reference_only():
        wanted = theirs.relax(x, target=y if nudge else None, nudge=nudge)
    assert op in calls.names and found.steps.equal(wanted.steps)
    for a, b in zip(found.states, wanted.states, strict=True):
        assert (a - b).norm() < 1e-4 * b.norm()
    for a, b in zip(layers_of(ours), layers_of(theirs), strict=True):
        assert abs(a.crossbar.read_energy - b.crossbar.read_energy) <= 1e-4 * b.crossbar.read_energy


@PATHS
@pytest.mark.parametrize("op", ["relax", "relax_convolutional", "relax_recurrent"])
def test_a_sample_costs_the_same_reads_alone_as_beside_a_slower_one(op, path):
    solver = Solver("euler", steps=999, tolerance=1e-3)
    apart = copy.deepcopy(together := build(op, reading=Reading(voltage=0.1), solver=solver))
    x = torch.rand(6, 12) * torch.logspace(-2, 1, 6)[:, None]
    with path():
        assert len(together.relax(x).steps.unique()) > 1
        for row in x:
            apart(row[None])
    for a, b in zip(layers_of(together), layers_of(apart), strict=True):
        assert abs(a.crossbar.read_energy - b.crossbar.read_energy) <= 1e-4 * b.crossbar.read_energy


@PATHS
@pytest.mark.parametrize("op", NETWORKS)
@pytest.mark.parametrize("scheme", ["accumulate", "tiki-taka"])
def test_a_layer_whose_rate_is_zero_gets_no_write(op, scheme, path):
    rule = EqProp(build(op, programming=scheme), estimator="one-sided")
    descend(rule)
    first = layers_of(rule)[0]
    before = copy.deepcopy(first)
    with path():
        descend(rule, rates=(0, 0.1, 0.1))
    for a, b in zip(first.modules(), before.modules(), strict=True):
        if isinstance(a, Crossbar):
            assert a.writes == b.writes > 0 and a.pulses.equal(b.pulses)
    assert all(map(torch.equal, first.parameters(), before.parameters()))


@PATHS
@pytest.mark.parametrize("op", list(NETWORKS)[:4])
def test_an_unsettled_nudged_phase_is_reported(op, path):
    network = build(op, solver=Solver(steps=500, tolerance=1e-4))
    with path(), pytest.warns(UnsettledWarning, match="within 1 steps"):
        descend(EqProp(network, nudged_steps=1))


@PATHS
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("op", NETWORKS)
def test_a_request_that_is_not_finite_has_its_own_error(op, path):
    with path(), pytest.raises(NotFiniteError, match="Layer 'layer"):
        descend(EqProp(build(op), estimator="one-sided"), input=torch.full((10, 12), torch.nan))


@pytest.mark.parametrize("op", NETWORKS)
@pytest.mark.parametrize("change", ["hook", "subclass", "attribute"])
def test_a_layers_own_behaviour_is_reported(op, change):
    layer = layers_of(network := build(op))[-1]
    if change == "hook":
        layer.register_forward_hook(lambda *_: None)
    elif change == "subclass":
        layer.__class__ = type("Mine", (type(layer),), {"forward": lambda self, x: x})
    else:
        layer.forward = torch.sinh
    for work in (lambda: network(torch.rand(2, 12)), lambda: descend(EqProp(network))):
        with pytest.warns(NoEffectWarning, match="own forward"):
            work()


def test_a_reservoir_and_a_readout_report_a_hook():
    reservoir, rule = nets.Reservoir(5), SignDelta(MemristiveLinear(4, 2, bias=False))
    for owner in (reservoir, rule):
        owner.readout.register_forward_hook(lambda *_: None)
    with pytest.warns(NoEffectWarning):
        reservoir(steps=2)
    with pytest.warns(NoEffectWarning):
        rule.learn(torch.ones(2, 4), torch.arange(2))


@pytest.mark.parametrize("scheme", ["accumulate", "pulse-trains"])
def test_a_hook_on_a_gradient_is_obeyed(scheme):
    first, last = layers_of(rule := EqProp(build("relax", programming=scheme)))
    first.weight.register_hook(torch.zeros_like)
    descend(rule, rates=(0.5, 0.5))
    assert last.crossbar.pulses.any() and not first.crossbar.pulses.any()


def test_listing_the_layers_changes_nothing():
    model = torch.nn.Sequential(MemristiveLinear(3, 3), MemristiveLinear(3, 3))
    model[1].weight = model[0].weight
    assert list(distinct_layers(model)) == ["0"] and model[1].crossbar is not model[0].crossbar
