"""Whatever changes a weight reaches the devices, or is reported with a remedy that works."""

import copy

import lightning
import pytest
import torch
from helpers import assert_same_state, step_of
from lightning.pytorch import callbacks
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.optim import swa_utils

from memtorch_eqprop import (
    InputError,
    MemristiveConv2d,
    MemristiveLinear,
    Memristor,
    Programming,
    convert,
    in_situ,
    usage,
)
from memtorch_eqprop.learning import Force, RecursiveLeastSquares, SignDelta
from memtorch_eqprop.networks import Reservoir

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:LSTM with projections")


def stepped(model, x):
    model(x).square().sum().backward()
    in_situ(torch.optim.SGD(model.parameters(), 0.1), model).step()
    return model


@pytest.mark.parametrize("edit", [nn.init.zeros_, lambda weight: weight.data.zero_()])
def test_an_edit_just_after_a_step_is_reported_and_the_remedy_works(edit):
    layer = stepped(MemristiveLinear(8, 3, bias=False), x := torch.randn(4, 8))
    edit(layer.weight)
    with pytest.warns(UserWarning, match=r"layer.set_weight\(layer.weight\)"):
        layer(x)
    layer.set_weight(layer.weight)
    assert layer(x).abs().max() < 1e-4


def test_rules_that_go_straight_to_the_crossbar_report_an_edit_too():
    x, reservoir = torch.rand(5, 4), Reservoir(4)
    layers = [MemristiveLinear(4, 2, bias=False) for _ in range(2)]
    for layer, use in [
        (layers[0], lambda: RecursiveLeastSquares(layers[0]).learn(x, x[:, :2])),
        (layers[1], lambda: SignDelta(layers[1]).learn(x, torch.ones(5).long())),
        (reservoir.recurrent, lambda: reservoir(steps=3)),
        (reservoir.recurrent, lambda: Force(reservoir).learn(x[:, :1])),
    ]:
        nn.init.zeros_(layer.weight)
        with pytest.warns(UserWarning, match="not sent"):
            use()


def test_weights_that_the_devices_do_not_take_are_reported():
    layer, digital = MemristiveLinear(100, 2), nn.Linear(8, 3)
    for write in (
        lambda: layer.set_weight(torch.full((2, 100), 2.5)),
        lambda: convert(digital, headroom=0.5),
        lambda: MemristiveLinear(4, 4, max_weight=0.01),
    ):
        with pytest.warns(UserWarning, match="exceed max_weight"):
            write()
    with pytest.warns(UserWarning, match="more tries"):
        convert(digital, programming=Programming(tries=1), headroom=1.25)
    weak = Memristor(g_min=1e-6, g_max=1e-4, levels=64, set_voltage=0.8, reset_voltage=-0.8)
    with pytest.warns(UserWarning) as caught:
        convert(digital, weak)
    assert "set_threshold is 1 V" in str(caught[0].message)


def test_an_optimizer_that_can_send_no_pulse_is_reported():
    digital = nn.Linear(8, 3)
    model = convert(digital)
    with pytest.raises(InputError, match="after convert"):
        in_situ(torch.optim.SGD(digital.parameters(), 0.1), model)
    with pytest.warns(UserWarning, match="no memristive weight"):
        in_situ(torch.optim.SGD([model.bias], 0.1), model)
    model.weight.requires_grad_(False)
    in_situ(torch.optim.SGD([model.bias], 0.1), model)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "change",
    [
        lambda layer: prune.l1_unstructured(layer, "weight", 0.9),
        lambda layer: prune.global_unstructured(
            [(layer, "weight")], prune.L1Unstructured, amount=3
        ),
        parametrizations.weight_norm,
        parametrizations.spectral_norm,
        parametrizations.orthogonal,
        nn.utils.weight_norm,
        nn.utils.spectral_norm,
    ],
)
def test_a_computed_weight_is_refused_and_the_layer_stays_whole(change):
    layer, x = MemristiveLinear(6, 6), torch.rand(2, 6)
    before = copy.deepcopy(layer.state_dict())
    with pytest.raises(InputError, match="make it permanent"):
        change(layer)
    assert_same_state(layer.state_dict(), before)
    assert usage(stepped(layer, x)).pulses > 0


def test_pruning_before_convert_works_and_a_recurrent_layer_refuses_it_after():
    digital = prune.l1_unstructured(nn.Linear(16, 16, bias=False), "weight", 0.9)
    assert (convert(prune.remove(digital, "weight"))(torch.eye(16)) == 0).float().mean() > 0.85
    with pytest.raises(InputError, match="make it permanent"):
        prune.l1_unstructured(convert(nn.GRU(3, 3)), "weight_hh_l0", 0.5)


@pytest.mark.parametrize("average", [None, swa_utils.get_ema_avg_fn(0.9)])
def test_averaging_never_passes_in_silence(average):
    layer, x = MemristiveLinear(8, 3), torch.rand(4, 8)
    copies = [swa_utils.AveragedModel(layer, avg_fn=average, use_buffers=b) for b in (False, True)]
    weights = []
    for _ in range(2):
        weights.append(stepped(layer, x).crossbar.weight())
        for averaged in copies:
            averaged.update_parameters(layer)
    with pytest.warns(UserWarning, match="averaging"):
        copies[0](x)
    copies[0].module.set_weight(copies[0].module.weight)
    wanted = weights[0].lerp(weights[1], 0.1 if average else 0.5)
    assert (copies[0].module.read() - wanted).abs().max() < 0.51 * step_of(layer.crossbar)
    for use in (lambda: copies[1](x), copies[1].state_dict):
        with pytest.raises(InputError, match="cannot be averaged"):
            use()


class Mine(lightning.LightningModule):
    def __init__(self, whole):
        super().__init__()
        self.layer, self.whole = MemristiveLinear(4, 2), whole

    def training_step(self, x):
        return self.layer(x).square().mean()

    def configure_optimizers(self):
        return in_situ(torch.optim.SGD(self.parameters(), 0.1), self if self.whole else self.layer)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("callback", "whole", "message"),
    [
        (callbacks.EMAWeightAveraging, True, "Remove the EMAWeightAveraging"),
        (callbacks.EMAWeightAveraging, False, "cannot be averaged"),
        (lambda: callbacks.StochasticWeightAveraging(0.1), True, "Remove the Stochastic"),
        (lambda: callbacks.ModelPruning("l1_unstructured"), True, "cannot be pruned"),
    ],
)
def test_lightnings_callbacks_are_refused(callback, whole, message, tmp_path):
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=2,
        callbacks=callback(),
        logger=False,
        default_root_dir=tmp_path,
    )
    with pytest.raises(InputError, match=message):
        trainer.fit(Mine(whole), torch.utils.data.DataLoader(torch.rand(8, 4), 2))


@pytest.mark.parametrize(
    "make",
    [
        lambda: MemristiveLinear(4, 4, memristor=Memristor.preset("tbfe", spread=0.1)),
        lambda: MemristiveLinear(4, 4, mask=~torch.eye(4).bool(), symmetric=True),
        lambda: MemristiveConv2d(1, 2, 3, memristor="ideal"),
    ],
)
def test_reset_parameters_makes_a_new_layer(make):
    used = stepped(make(), torch.rand(1, 4, 4))
    torch.manual_seed(5)
    used.reset_parameters()
    torch.manual_seed(5)
    torch.testing.assert_close(used.state_dict(), make().state_dict(), rtol=1e-6, atol=0)


DIGITAL = {
    "linear": lambda: nn.Sequential(nn.Conv1d(3, 3, 1), nn.BatchNorm1d(3), nn.Linear(8, 4)),
    "lstm": lambda: nn.LSTM(8, 4, 2, bidirectional=True, proj_size=3),
    "cell": lambda: nn.Sequential(nn.Flatten(0, 1), nn.GRUCell(8, 4)),
    "transformer": lambda: nn.TransformerEncoderLayer(8, 2, 16, 0.0),
    "attention": lambda: nn.MultiheadAttention(8, 2, kdim=4, vdim=4, add_bias_kv=True),
}


def output(model):
    x = torch.linspace(-2, 2, 48).view(2, 3, 8)
    result = model(x, x[..., :4], x[..., 4:]) if hasattr(model, "kdim") else model(x)
    return result[0] if isinstance(result, tuple) else result


@pytest.mark.parametrize("name", DIGITAL)
def test_weights_go_both_ways_by_state_dict(name):
    chip, digital = convert(DIGITAL[name]()), DIGITAL[name]()
    assert not digital.load_state_dict(chip.state_dict(), strict=False).missing_keys
    torch.testing.assert_close(output(digital), output(chip))

    with torch.no_grad():
        for parameter in digital.parameters():
            parameter.uniform_(-9, 9)  # beyond the range that convert chose
    before = usage(chip).pulses
    chip.load_state_dict(digital.state_dict())
    written = chip.state_dict()
    assert usage(chip).pulses > before
    assert all((written[key] - own).abs().max() < 0.05 for key, own in digital.state_dict().items())
    digital.load_state_dict(written, strict=False)
    torch.testing.assert_close(output(digital), output(chip), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", DIGITAL)
def test_the_usual_loop_resets_a_converted_model(name):
    chip = convert(DIGITAL[name]())
    before = output(chip)
    for module in chip.modules():
        getattr(module, "reset_parameters", lambda: None)()
    assert usage(chip).pulses == 0 and not output(chip).allclose(before, atol=0.01)
    assert output(chip).std() > before.std() / 5


def test_a_chosen_range_stays_and_two_names_of_a_weight_must_agree():
    layer = MemristiveLinear(4, 4, max_weight=0.5, bias=False)
    with pytest.warns(UserWarning, match="exceed max_weight 0.5"):
        layer.load_state_dict({"weight": torch.eye(4)})
    state = (chip := convert(nn.GRU(3, 3))).state_dict()
    state["weight_hh_l0"].zero_()
    with pytest.raises(InputError, match="weight_hh_l0 differs"):
        chip.load_state_dict(state)
