"""Trained once, and run on chips that training never saw."""

import copy
import dataclasses
import io
import math

import pytest
import torch
from helpers import assert_same_state
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence
from torch.utils._pytree import tree_leaves

from memtorch_eqprop import (
    HopfieldNetwork,
    Memristor,
    Programming,
    Reading,
    convert,
    deploy,
    in_situ,
    noise_aware,
    usage,
)
from memtorch_eqprop.devices import Draws

YEAR = 365 * 86_400
FAULTY = Memristor.preset("tbfe", stuck_high=0.1, spread=0.1)
PCM = Memristor.preset("pcm")


def stuck(layer):
    return layer.crossbar.devices(torch.arange(layer.weight.numel())).stuck


def distance(a, b):
    return float((a - b).detach().norm() / b.detach().norm())


def test_a_trained_model_moves_to_other_faults_even_under_the_seed_of_its_training():
    torch.manual_seed(3)
    trained = convert(nn.Linear(32, 32), FAULTY, programming="tiki-taka")
    before, state = copy.deepcopy(trained.state_dict()), torch.get_rng_state()
    first, again, second = (deploy(trained, seed=seed) for seed in (3, 3, 4))
    assert torch.get_rng_state().equal(state) and first.crossbar.memristor == FAULTY
    assert_same_state(trained.state_dict(), before)
    assert_same_state(first.state_dict(), again.state_dict())
    for a, b in ((first, trained), (first, second), (deploy(trained), deploy(trained))):
        assert (stuck(a) * stuck(b)).mean() < 0.03  # chance gives 0.01, and the same chip 0.1
    moved = deploy(trained, "feox-fine")
    assert distance(moved.weight, trained.weight) < 0.02 and not moved.training


def test_one_outlying_weight_gets_a_warning():
    digital = nn.Linear(50, 50)
    digital.weight.data[0, 0] = 9
    with pytest.warns(UserWarning, match="times the usual one"):
        deploy(digital)


def test_a_network_of_ours_is_deployed_too():
    network, x = HopfieldNetwork([6, 30, 3]), torch.rand(9, 6)
    assert 0 < distance(deploy(network, "feox-fine")(x), network(x)) < 0.02


def test_idle_devices_rest_low_which_saves_noise_and_energy():
    device, digital, x = (
        Memristor.preset("tbfe", read_noise=0.02),
        nn.Linear(64, 64),
        torch.rand(99, 64),
    )
    nn.init.normal_(digital.weight, std=0.1)
    low, middle = (
        deploy(digital, device, reading=Reading(voltage=0.1), programming=Programming(rest=rest))
        for rest in ("low", "middle")
    )
    assert torch.minimum(low.crossbar.g_pos, low.crossbar.g_neg).max() == pytest.approx(
        device.g_min
    )
    assert distance(middle(x), middle(x)) > 2 * distance(low(x), low(x))
    assert usage(middle).read_energy > 3 * usage(low).read_energy
    assert distance(low.weight, digital.weight) < 0.02


@pytest.mark.parametrize("converters", [{}, {"output_bits": 16, "output_range": 0.3}])
def test_compensation_undoes_a_common_drift_after_the_converter(converters):
    device, digital = Memristor.preset("tbfe", drift=0.05), nn.Linear(16, 8, bias=False)
    x, left = torch.rand(50, 16), (1 + YEAR) ** -0.05
    aged, restored = (
        deploy(
            digital, device, seed=0, reading=Reading(age=YEAR, compensate_drift=on, **converters)
        )
        for on in (False, True)
    )
    fresh = x @ aged.crossbar.weight().T
    limit = converters.get("output_range", math.inf)
    torch.testing.assert_close(aged(x), (left * fresh).clamp(-limit, limit), atol=1e-4, rtol=0)
    torch.testing.assert_close(restored(x), aged(x) / left, atol=1e-4, rtol=0)


@pytest.mark.filterwarnings("ignore:The largest weight")
@pytest.mark.parametrize(
    ("share", "error", "mean", "deviation", "noise"),
    [(0.05, 0.3588, 0.0708, 0.0315, 0.0617), (0.8, 1.0847, 0.049, 0.008, 0.01017)],
)
def test_pcm_has_the_published_statistics(share, error, mean, deviation, noise):
    """The numbers are its formulas, worked out by hand."""
    digital = nn.Linear(300, 100, bias=False)
    nn.init.constant_(digital.weight, share)
    chip = deploy(digital, "pcm", headroom=1 / share, reading=Reading(age=3600))
    g = chip.crossbar.g_pos
    assert (1e6 * g.mean(), 1e6 * g.std()) == pytest.approx((25 * share, error), rel=0.02)
    assert 1e6 * chip.crossbar.g_neg.mean() == pytest.approx(
        0.26348 / (2 * math.pi) ** 0.5, rel=0.05
    )

    target = torch.full((30_000,), 25e-6 * share)
    aged = PCM.aged(target, 3600, Draws(1, torch.arange(30_000)))
    exponent = -(aged / target).log() / math.log(3620 / 20)
    assert (exponent.mean(), exponent.std()) == pytest.approx((mean, deviation), rel=0.04)
    noise *= math.log(3620 / 500e-9) ** 0.5
    assert PCM.read_deviation(target, 3600)[0] == pytest.approx(noise, rel=0.01)

    reads = chip(torch.ones(400, 300)).detach()
    assert (reads.std(0) / reads.mean(0)).mean() * 300**0.5 == pytest.approx(noise, rel=0.25)


@pytest.mark.parametrize("share", [0.0, 0.03, 0.3, 1.0])
@pytest.mark.parametrize("age", [0, YEAR])
def test_pcm_agrees_with_aihwkit(share, age):
    peer = pytest.importorskip("aihwkit.inference").PCMLikeNoiseModel(g_max=25.0)
    target = torch.full((200_000,), 25.0 * share)
    programmed = peer.apply_programming_noise_to_conductance(target)
    theirs = peer.apply_drift_noise_to_conductance(
        programmed, peer.generate_drift_coefficients(target), age
    )
    digital = nn.Linear(1, len(target), bias=False)
    nn.init.constant_(digital.weight, share)
    crossbar = deploy(digital, "pcm", headroom=1 / (share or 1), reading=Reading(age=age)).crossbar
    aged = crossbar.read_path.sensed(crossbar).g_pos.flatten()
    ours = (
        1e6
        * aged
        * (1 + PCM.read_deviation(crossbar.g_pos.flatten(), age) * torch.randn_like(aged))
    )
    assert ours.mean() == pytest.approx(float(theirs.mean()), rel=0.05)
    assert ours.std() == pytest.approx(float(theirs.std()), rel=0.05 if share else 0.2)


def test_pulsing_the_inference_model_gets_a_warning():
    layer = convert(nn.Linear(4, 4), "pcm")
    layer(torch.rand(2, 4)).sum().backward()
    with pytest.warns(UserWarning, match="single pulses are only assumed"):
        in_situ(torch.optim.SGD(layer.parameters(), 0.1), layer).step()


def test_calibrated_ranges_beat_a_guess_and_are_saved():
    digital, x = (
        nn.Sequential(nn.Linear(30, 40), nn.ReLU(), nn.Linear(40, 5)),
        20 * torch.randn(500, 30),
    )
    bits = {"input_bits": 5, "output_bits": 5}
    chip = deploy(
        digital, reading=Reading(**bits), calibration=[(part, None) for part in x.split(100)]
    )
    assert 45 < chip[0].crossbar.reading.input_range < 75  # near three deviations, for five bits
    for guess in (1, 1000):
        other = deploy(digital, reading=Reading(**bits, input_range=guess, output_range=guess))
        assert distance(chip(x), digital(x)) < 0.2 < distance(other(x), digital(x))
    loaded = convert(digital, reading=Reading(**bits), state_dict=chip.state_dict())
    assert loaded(x).equal(chip(x))
    with pytest.raises(ValueError, match="no converter to calibrate"):
        deploy(digital, calibration=x)


@pytest.mark.parametrize("programming", ["accumulate", "agad"])
def test_converting_with_a_state_dict_equals_converting_and_loading(programming, monkeypatch):
    digital = nn.Sequential(nn.TransformerEncoderLayer(4, 2, 8, 0.0), nn.Linear(4, 4), nn.GRU(4, 3))
    trained = convert(digital, FAULTY, programming=programming)
    plain = convert(digital, FAULTY, state_dict=digital.state_dict())
    assert distance(plain[1].weight, digital[1].weight) < 0.9
    monkeypatch.setattr("memtorch_eqprop.crossbar.placement.place", None)
    loaded = convert(digital, FAULTY, programming=programming, state_dict=trained.state_dict())
    assert_same_state(loaded.state_dict(), trained.state_dict())
    assert loaded(x := torch.rand(3, 2, 4))[0].equal(trained(x)[0])


@pytest.mark.parametrize(
    ("device", "reading"),
    [
        (PCM, Reading(age=YEAR, compensate_drift=True)),
        (PCM, None),
        (Memristor.preset("tbfe", levels=16, read_noise=0.05, stuck_low=0.02), None),
    ],
)
def test_noise_aware_draws_errors_as_large_as_a_deployed_chips(device, reading):
    digital, x = nn.Linear(200, 100, bias=False), torch.eye(200)
    robust = noise_aware(digital, device, reading=reading)
    first, second, real = robust(x), robust(x), deploy(digital, device, reading=reading)(x)
    assert distance(first, digital(x)) == pytest.approx(distance(real, digital(x)), rel=0.1)
    assert not first.equal(second) and robust.eval()(x).equal(digital(x))


def test_a_noise_aware_model_trains_saves_and_deploys_like_a_digital_one():
    digital = nn.Sequential(
        nn.Conv1d(3, 3, 1), nn.TransformerEncoderLayer(4, 2, 8, 0.0), nn.LSTM(4, 3)
    )
    robust, x = noise_aware(digital), torch.rand(2, 3, 4)
    for layer, plain in zip(robust, digital, strict=True):
        assert not tree_leaves(layer(x))[0].equal(tree_leaves(plain(x))[0])
    robust(x)[0].square().sum().backward()
    assert all(p.grad is not None for p in robust.parameters())
    assert_same_state(robust.state_dict(), digital.state_dict())
    torch.save(copy.deepcopy(robust), io.BytesIO())
    assert robust.eval()(x)[0].equal(digital.eval()(x)[0])
    chip = deploy(robust, "feox-fine").train()
    assert chip(x)[0].equal(chip(x)[0])
    with pytest.raises(ValueError, match="takes a digital"):
        noise_aware(chip)


RECURRENT = {
    "lstm": lambda: nn.LSTM(5, 6, 2, bidirectional=True, proj_size=3, batch_first=True),
    "gru": lambda: nn.GRU(5, 6, 2, bias=False),
    "rnn": lambda: nn.RNN(5, 6, nonlinearity="relu", bidirectional=True),
    "lstm cell": lambda: nn.LSTMCell(5, 6),
    "gru cell": lambda: nn.GRUCell(5, 6),
}


@pytest.mark.filterwarnings("ignore:LSTM with projections")
@pytest.mark.parametrize("make", RECURRENT.values(), ids=RECURRENT)
def test_recurrent_layers_step_through_the_read_path_as_torch_would(make):
    digital, x = make(), torch.randn(4, 4, 5)
    stepped, noisy = (
        convert(digital, "ideal", reading=Reading(input_bits=bits)) for bits in (22, 3)
    )
    cell = isinstance(digital, nn.RNNCellBase)
    packed = pack_padded_sequence(x, [2, 4, 1, 3], enforce_sorted=False)
    for input in (x[0], x[0, 0]) if cell else (x, x[0], packed):
        state = digital(input) if cell else digital(input)[1]
        for given in ((), (state,)):
            torch.testing.assert_close(
                stepped(input, *given), digital(input, *given), atol=1e-4, rtol=0
            )
    input = x[0] if cell else x
    assert distance(tree_leaves(noisy(input))[0], tree_leaves(digital(input))[0]) > 0.01
    assert not noisy.digital_layers


@pytest.mark.parametrize(
    "options", [{}, {"reading": Reading(voltage=0.1)}, {"programming": "pulse-trains"}]
)
def test_a_recurrent_layer_learns_and_is_read_in_every_step(options):
    layer, x = convert(nn.LSTM(3, 4, batch_first=True), **options), torch.rand(2, 7, 3)
    assert usage(layer, x).chip.inference.counts["array_reads"] == 2 * 7
    before = usage(layer).pulses
    layer(x)[0].sum().backward()
    in_situ(torch.optim.SGD(layer.parameters(), 1.0), layer).step()
    assert usage(layer).pulses > before
    assert layer.arrays["weight_hh_l0"].crossbar.tally[0] == 2 * 7


def test_only_calibrated_ranges_are_replaced_carried_and_dropped():
    digital, x = nn.Linear(8, 4), torch.rand(50, 8)
    mine = Reading(input_bits=6, output_bits=6, input_range=7.0, voltage=0.1)
    first = deploy(digital, "pcm", reading=mine, calibration=x)
    given, found = first.crossbar.reading.ranges
    assert given == 7 and 0.1 < found < 3 and usage(first).read_energy == 0
    again = deploy(first, calibration=4 * x).crossbar.reading
    assert again.input_range == 7 and again.output_range > 2 * found
    older = deploy(first, reading=dataclasses.replace(mine, age=60))
    assert older.crossbar.reading.ranges == (7, found)

    loaded = convert(digital, "pcm", reading=mine, state_dict=first.state_dict())
    assert loaded.crossbar.reading.ranges == (7, found)
    loaded.load_state_dict(convert(digital, "pcm").state_dict())
    assert loaded.crossbar.reading == mine


def test_calibration_takes_batches_in_any_usual_form_and_refuses_the_rest():
    digital, x = nn.Linear(8, 4), torch.rand(50, 8)

    def ranges(data):
        return deploy(digital, reading=Reading(input_bits=6), calibration=data).crossbar.reading

    for data in ((x, torch.zeros(50)), {"input": x}, [x], (x, x), x.numpy(), iter([x[:0], x])):
        assert ranges(data) == ranges(x)
    for data in (x[:0], [], 5, "x.csv", x.tolist(), x / 0):
        with pytest.raises(ValueError, match="calibration"):
            ranges(data)
    with pytest.warns(UserWarning, match="no signal"):
        ranges(0 * x)


def test_the_range_suits_the_weights_that_end_up_on_the_devices():
    digital = nn.Linear(50, 50)
    largest = float(digital.weight.detach().abs().max())
    assert convert(digital, "pcm").crossbar.max_weight == pytest.approx(largest)
    small = {name: value / 100 for name, value in digital.state_dict().items()}
    for model in (digital, nn.Linear(50, 50, device="meta")):
        layer = convert(model, headroom=1, state_dict=small)
        assert distance(layer.weight, small["weight"]) < 0.02
        again = convert(model, state_dict=layer.state_dict())
        assert again(x := torch.rand(3, 50)).equal(layer(x))


def test_noise_aware_trains_at_once_and_is_deployed_to_its_own_device():
    robust, x = noise_aware(nn.Linear(4, 4).eval(), FAULTY), torch.rand(2, 4)
    assert not robust(x).equal(robust(x)) and deploy(robust).crossbar.memristor == FAULTY


def test_digital_layers_beside_deployed_ones_get_a_warning():
    with pytest.warns(UserWarning, match="such as '1', stay digital"):
        deploy(nn.Sequential(convert(nn.GRUCell(4, 4)), nn.Linear(4, 4)))


@pytest.mark.parametrize("kind", [nn.LSTM, nn.LSTMCell])
def test_a_stepped_layer_runs_its_hooks_and_checks_its_state(kind):
    digital, calls, x = kind(3, 4), [], torch.rand(5, 2, 3)
    x, h = (x, torch.rand(1, 2, 4)) if kind is nn.LSTM else (x[0], torch.rand(2, 4))
    digital.register_forward_hook(lambda *_: calls.append(1))
    stepped = convert(digital, reading=Reading(input_bits=8))
    assert stepped(x, [h, h])[0].equal(stepped(x, (h, h))[0]) and len(calls) == 2
    for state in (h, (h[..., :1, :],) * 2, (torch.cat([h, h]),) * 2):
        with pytest.raises(ValueError, match="hidden state of shapes"):
            stepped(x, state)
