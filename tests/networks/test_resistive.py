"""The resistive network as a circuit: against Kirchhoff's laws, ngspice and sums on paper."""

import copy
import re
import shutil
import subprocess

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from memtorch_eqprop import (
    EqProp,
    HopfieldNetwork,
    InputError,
    Memristor,
    Programming,
    Reading,
    ResistiveNetwork,
    Solver,
    deploy,
    export,
    in_situ,
    usage,
)

EXACT = Solver(steps=3000, tolerance=1e-12)


def least_power(network, x):
    """The node voltages that minimise the dissipation within the diodes' bounds, by SciPy."""
    sources = 0.2 * np.r_[x, 1, -x, -1]
    first = np.cumsum([0, len(sources), *network.sizes[1:]])
    rows = []
    for number, layer in enumerate(network.layers):
        for (j, i), g in np.ndenumerate(layer.crossbar.g_pos.numpy()):
            rows.append(row := np.zeros(first[-1]))
            row[[first[number] + i, first[number + 1] + j]] = np.sqrt(1e5 * g) * np.array([1, -1])
    low, high = [], []
    for n in network.sizes[1:-1]:
        low += [0] * ((n + 1) // 2) + [-np.inf] * (n // 2)
        high += [np.inf] * ((n + 1) // 2) + [0] * (n // 2)
    free = np.full(network.sizes[-1], np.inf)
    a, b = np.split(np.array(rows), [len(sources)], 1)
    found = lsq_linear(b, -a @ sources, (np.r_[low, -free], np.r_[high, free]), "bvls", tol=1e-14)
    return found.x, 2 * found.cost / 1e5


@given(st.lists(st.integers(1, 7), min_size=2, max_size=5), st.sampled_from(["sweep", "euler"]))
def test_it_settles_where_the_power_is_least(sizes, method):
    torch.manual_seed(sum(sizes))
    solver = Solver(method, steps=9000, tolerance=1e-11)
    network = ResistiveNetwork(sizes, init_scale=1, solver=solver).double()
    x = torch.randn(1, sizes[0]).double()
    volts, watts = least_power(network, x[0].numpy())
    *nodes, output = network.relax(x).states
    np.testing.assert_allclose(torch.cat(nodes, 1)[0], volts, atol=1e-8)
    torch.testing.assert_close(output, nodes[-1] * network.gain / 0.2)
    assert float(network.power(x)) == pytest.approx(watts)


def test_a_divider_worked_out_on_paper():
    reading = Reading(voltage=0.5, duration=1e-6)
    device = Memristor.preset("tbfe", g_min=1e-6, g_max=5e-6, levels=5)
    network = ResistiveNetwork([1, 1], memristor=device, reading=reading, gain=2)
    network.layers[0].set_weight(torch.tensor([[5e-6, 1e-6, 1e-6, 1e-6]]))
    # 6 uS to +0.5 V and 2 uS to -0.5 V give 0.25 V, and 6 uS (0.25 V)^2 + 2 uS (0.75 V)^2.
    assert float(network(torch.ones(1, 1))) == pytest.approx(1.0)
    assert usage(network).read_energy == pytest.approx(1.5e-6 * 1e-6, rel=1e-6, abs=0)
    assert float(network.power([[1.0]])) == pytest.approx(1.5e-6)


def test_an_inference_converts_only_the_inputs_and_the_outputs():
    spent = usage(ResistiveNetwork([3, 20, 20, 2]), torch.rand(5, 3)).chip.inference
    assert spent.counts["input_conversions/8_bits"] == 8
    assert spent.counts["output_conversions/8_bits"] == 2
    assert spent.latency == pytest.approx(2e-7)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="install ngspice")
@pytest.mark.parametrize("hidden", [[24], [16, 15]])
def test_ngspice_finds_the_same_outputs_and_classes(hidden, tmp_path):
    device = Memristor.preset("tbfe", spread=0.1, stuck_high=0.01, drift=0.02)
    network = ResistiveNetwork(
        [6, *hidden, 3], memristor=device, reading=Reading(age=100), solver=Solver(steps=20), gain=9
    )
    labels = torch.arange(1200) % 3
    x = torch.randn(3, 6)[labels] + 0.3 * torch.randn(1200, 6)
    rates = [0.1 * layer.rate_unit for layer in network.layers]
    EqProp(network).train_sgd(x, torch.eye(3)[labels], batch_size=12, rate=rates)
    ours, theirs = network(x[:9]), []
    assert (ours.argmax(1) == labels[:9]).sum() >= 8
    for sample in x[:9]:
        export(network, path := tmp_path / "network.cir", sample)
        printed = subprocess.check_output(["ngspice", "-b", path], text=True)
        theirs.append([float(v) for v in re.findall(r"^v\(out\d+\) = (\S+)", printed, re.M)])
    theirs = torch.tensor(theirs)
    assert (ours - theirs).abs().max() < 1e-3 * (ours.max() - ours.min())
    assert ours.argmax(1).equal(theirs.argmax(1))


def test_read_noise_is_that_of_each_device():
    network = ResistiveNetwork([1, 1], memristor=Memristor.preset("tbfe", read_noise=0.02), gain=1)
    g, sources = network.layers[0].crossbar.g_pos[0], torch.tensor([0.5, 1, -0.5, -1])
    expected = 0.02 * (g * (sources - g @ sources / g.sum())).norm() / g.sum()
    outputs = torch.cat([network(torch.tensor([[0.5]])) for _ in range(300)])
    assert float(outputs.std()) == pytest.approx(float(expected), rel=0.15)


@pytest.mark.parametrize("other", ["epiram", "ideal"])
def test_it_moves_to_a_device_of_another_size(other):
    network, x = ResistiveNetwork([5, 12, 3], init_scale=0.8), torch.randn(20, 5)
    loaded = ResistiveNetwork([5, 12, 3], memristor=other)
    with pytest.warns(UserWarning, match="another memristor"):
        loaded.load_state_dict(network.state_dict())
    for moved in (loaded, deploy(network, other, seed=1)):
        assert (moved(x) - network(x)).norm() < 0.15 * network(x).norm()
        assert not any(layer.crossbar.g_neg.any() for layer in moved.layers)


def test_a_subclass_is_obeyed():
    class Same(ResistiveNetwork):
        def energy(self, input, synapses, states):
            return super().energy(input, synapses, states)

    class Leaky(ResistiveNetwork):
        def energy(self, input, synapses, states):
            return super().energy(input, synapses, states) + 1e-3 * states[0].square().sum(1)

    x, solver = torch.randn(4, 5), Solver(steps=300, tolerance=1e-5)
    for nudging in ("current", "voltage"):
        plain = ResistiveNetwork(
            [5, 8, 2], solver=solver, nudging=nudging, reading=Reading(voltage=0.1)
        )
        same, leaky = copy.deepcopy(plain), copy.deepcopy(plain)
        same.__class__, leaky.__class__ = Same, Leaky
        for network in (plain, same):
            (EqProp(network)(x) - 1).square().mean().backward()
        for a, b in zip(plain.parameters(), same.parameters(), strict=True):
            assert (a.grad - b.grad).norm() < 0.01 * a.grad.norm()
    assert usage(same).read_energy == pytest.approx(usage(plain).read_energy, rel=1e-3, abs=0)
    assert leaky(x).norm() < 0.5 * plain(x).norm()
    with pytest.raises(InputError, match="energy of its own"):
        leaky.netlist(x[0])


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"programming": "potentiate-only"}, "raising a second device"),
        ({"programming": Programming(pair="both")}, "cannot be both"),
        ({"reading": Reading(output_bits=8)}, "no converters"),
        ({"reading": Reading(tile=8, wire_resistance=1)}, "perfect wires"),
        ({"reading": Reading(voltage=4)}, "would program"),
        ({"nudging": "both"}, "nudging"),
        ({"gain": 0}, "gain"),
    ],
)
def test_what_cannot_work_is_refused(given, reason):
    with pytest.raises(InputError, match=reason):
        ResistiveNetwork([3, 4, 2], **given)


def test_mistakes_of_unit_are_reported(tmp_path):
    network = ResistiveNetwork([3, 4, 2])
    with pytest.warns(UserWarning, match="rate_unit"):
        in_situ(torch.optim.SGD(network.parameters(), 0.1), network)
    with pytest.warns(UserWarning, match="would program"):
        network(torch.full((1, 3), -255.0))
    with pytest.warns(UserWarning, match="outside the device's range"):
        network.layers[1].set_weight(torch.randn(2, 4))
    with pytest.raises(InputError, match="one device for each synapse"):
        HopfieldNetwork([8, 4, 2]).load_state_dict(network.state_dict(), strict=False)
    with pytest.raises(InputError, match="needs one resistive network"):
        export(HopfieldNetwork([3, 2]), tmp_path / "a.cir", torch.ones(3))
