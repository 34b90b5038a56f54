import copy
import pickle
import warnings

import pytest
import torch
from helpers import assert_same_state, step_of
from torch import nn
from torch.nn.utils import parametrizations, prune
from torchvision import models

from memtorch_eqprop import MemristiveLinear, Memristor, Reading, convert, in_situ, usage
from memtorch_eqprop.crossbar.cost.usage import crossbars

pytestmark = pytest.mark.filterwarnings("error")


def encoder():
    return nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, 0.0, batch_first=True), 2)


SMALL = [
    (encoder, (3, 5, 8)),
    (lambda: nn.LSTM(4, 6, 2, bidirectional=True, batch_first=True), (3, 5, 4)),
    (lambda: nn.GRU(4, 6), (5, 3, 4)),
    (lambda: nn.RNNCell(4, 6), (3, 4)),
    (lambda: nn.Conv3d(4, 4, 2, groups=2), (1, 4, 3, 3, 3)),
]


def first(output):
    return output[0] if isinstance(output, tuple) else output


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        *SMALL,
        (models.resnet18, (2, 3, 32, 32)),
        (models.mobilenet_v2, (2, 3, 32, 32)),
        (models.mobilenet_v3_small, (2, 3, 32, 32)),
    ],
)
def test_on_ideal_devices_the_outputs_match_and_every_matrix_is_converted(make, shape):
    original, x = make().eval(), torch.randn(shape)
    for module in original.modules():  # an untrained MobileNet's signal would die out
        if isinstance(module, nn.BatchNorm2d):
            module.train()
    before = copy.deepcopy(original.state_dict())
    model = convert(original, "ideal")
    assert_same_state(original.state_dict(), before)
    assert not crossbars(original) and not model.training
    with torch.no_grad():
        torch.testing.assert_close(model(x), original(x))
    matrices = sum(p.numel() for p in original.parameters() if p.dim() > 1)
    assert sum(c.g_pos.numel() for c in crossbars(model).values()) == matrices
    assert all("Norm" in reason for reason in model.digital_layers.values())


@pytest.mark.parametrize(("make", "shape"), SMALL)
def test_no_crossbar_is_bypassed(make, shape):
    model, x = convert(make().eval()), torch.randn(shape)
    for name, crossbar in crossbars(model).items():
        with torch.no_grad():
            before = first(model(x))
            crossbar.g_pos += 5e-6 * torch.rand_like(crossbar.g_pos)
            if "hh" not in name or x.dim() == 3:  # a cell starts from a state of zero
                assert not torch.allclose(first(model(x)), before), name


@pytest.mark.parametrize(("make", "shape"), SMALL)
def test_training_matches_the_original_and_survives_copies(make, shape):
    original, x = make(), torch.randn(shape)

    def train(model):
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        optimizer = optimizer if model is original else in_situ(optimizer, model)
        for _ in range(2):
            optimizer.zero_grad()
            (first(model(x)) - 0.3).sin().mean().backward()
            optimizer.step()
        return model

    model, fresh = train(convert(original, "ideal")), convert(make(), "ideal")
    fresh.load_state_dict(model.state_dict())
    train(train(original))
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), fresh, model):
        torch.testing.assert_close(train(twin)(x), original(x))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"batch_first": True, "bias": False},
        {"kdim": 3, "add_bias_kv": True, "add_zero_attn": True},
    ],
)
def test_attention_keeps_its_options_and_masks(options):
    original = nn.MultiheadAttention(8, 2, **options)
    inputs = torch.randn(4, 4, 8), torch.randn(4, 4, original.kdim), torch.randn(4, 4, 8)
    masks = {
        "key_padding_mask": torch.eye(4).bool().roll(1, 1),
        "attn_mask": torch.ones(4, 4).bool().triu(2),
    }
    torch.testing.assert_close(
        convert(original, "ideal")(*inputs, **masks), original(*inputs, **masks)
    )


def test_weights_are_written_by_counted_pulses_to_half_a_step():
    original = nn.Linear(30, 20)
    layer = convert(original, Memristor.preset("tbfe", cycle_noise=0.1), headroom=1.1)
    assert layer.crossbar.max_weight == pytest.approx(1.1 * original.weight.abs().max().item())
    assert 0 < (layer.weight - original.weight).abs().max() <= 0.51 * step_of(layer.crossbar)
    assert usage(layer).pulses >= (original.weight.abs() / step_of(layer.crossbar)).sum() * 0.9


def test_ties_stay_tied():
    table, head, other = nn.Embedding(5, 5), nn.Linear(5, 5), nn.Linear(5, 5)
    head.weight = other.weight = table.weight
    with pytest.warns(UserWarning, match="such as '0': 1 of Embedding"):
        model = convert(nn.Sequential(table, head, other, head))
    assert model[1] is model[3] and model[1].crossbar is model[2].crossbar
    assert model[0].weight is model[1].weight is model[2].weight
    optimizer = in_situ(torch.optim.SGD(model.parameters(), 0.1), model)
    model(torch.arange(5)).square().mean().backward()
    optimizer.step()
    assert model[1].crossbar.writes == 2 and model[0].weight.equal(model[1].crossbar.weight())


def test_a_filter_chooses_and_the_fused_transformer_does_not_go_around_it():
    model = convert(encoder().eval(), filter=lambda name, _: name == "layers.1.linear2")
    assert list(crossbars(model)) == ["layers.1.linear2"]
    assert (
        model.digital_layers["layers.0.self_attn"] == "MultiheadAttention: the filter left it out"
    )
    with torch.no_grad():
        before = model(x := torch.randn(3, 5, 8))
        model.layers[1].linear2.crossbar.g_pos[0] += 1e-5
        assert not torch.allclose(model(x), before)


def test_what_cannot_be_converted_is_listed():
    class Doubled(nn.Linear):
        def forward(self, input):
            return 2 * super().forward(input)

    pruned = nn.Linear(2, 2)
    with torch.no_grad():
        prune.identity(pruned, "weight")
    layers = Doubled(2, 2), parametrizations.weight_norm(nn.Linear(2, 2)), pruned
    original = nn.Sequential(
        *layers, nn.ConvTranspose1d(2, 2, 1), nn.Bilinear(2, 2, 2), nn.Linear(2, 2)
    )
    with pytest.warns(UserWarning, match="stayed digital"):
        model = convert(original, reading=Reading(input_bits=8))
    assert set("01234") <= set(model.digital_layers) and list(crossbars(model)) == ["5"]


def test_hooks_and_frozen_weights_carry_over():
    original = nn.Linear(2, 2).requires_grad_(False)
    original.register_forward_hook(lambda *_: "hooked")
    layer = convert(original)
    assert isinstance(layer, MemristiveLinear) and not layer.weight.requires_grad
    assert layer(torch.ones(2)) == "hooked"


def test_a_parent_that_takes_the_weight_itself_is_reported_once():
    class Direct(nn.Sequential):
        def forward(self, input):
            return self[1](input @ self[0].weight)

    model = convert(Direct(nn.Linear(2, 2), nn.Linear(2, 2)), reading=Reading(output_bits=4))
    with pytest.warns(UserWarning, match="did not call 0. If"):
        model(torch.ones(2))
    with warnings.catch_warnings(action="error"):
        model(torch.ones(2))


def test_nan_names_its_layer():
    original = nn.Sequential(nn.ReLU(), nn.Linear(2, 2))
    nn.init.constant_(original[1].weight, torch.nan)
    with pytest.raises(ValueError, match=r"Layer '1'.*NaN"):
        convert(original)


def test_tied_attention_stays_tied():
    a, b = (nn.MultiheadAttention(4, 2) for _ in range(2))
    b.in_proj_weight = a.in_proj_weight
    a, b = convert(nn.ModuleList([a, b]))
    assert a.k_proj.crossbar is b.k_proj.crossbar and a.k_proj.weight is b.k_proj.weight
    assert a.k_proj.bias is not b.k_proj.bias


def test_layers_on_devices_already_are_reported():
    with pytest.warns(UserWarning, match="on devices already, such as '0'"):
        convert(convert(nn.Sequential(nn.Linear(2, 2))), "feox")
