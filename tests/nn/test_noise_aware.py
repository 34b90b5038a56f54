"""`noise_aware` gives errors where `deploy` does, and as large."""

import copy
import inspect
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils import prune
from torch.utils.checkpoint import checkpoint

from memtorch_eqprop import Memristor, Reading, convert, deploy, noise_aware

pytestmark = pytest.mark.filterwarnings("ignore:Some weight matrices")
FLAWS = [
    {},
    {"threshold_spread": 0.05},
    {"spread": 0.2},
    {"stuck_high": 0.05},
    {"cycle_noise": 3.0},
    {"range_noise": 0.05},
    {"nonlinearity_up": 8.0},
    {"asymmetry": 0.9},
    {"abrupt_reset": True, "cycle_noise": 1.0},
    {"set_overdrive": 0.02},
    {"endurance": 30},
    {"parallel": 3, "levels": 8},
    {"levels": None},
    {"half_select": True, "set_threshold": 2.0},
    {"read_noise": 0.05, "spread": 0.05},
    {"drift": 0.05, "drift_spread": 0.5, "cycle_noise": 0.1},
]


def distance(a, b):
    return float((a - b).detach().norm() / b.detach().norm())


@pytest.mark.filterwarnings("ignore:Program-and-verify left")
@pytest.mark.parametrize(
    "device",
    [*(Memristor.preset("tbfe", **f) for f in FLAWS), Memristor.preset("pcm", parallel=3)],
    ids=[*map(str, FLAWS), "parallel pcm"],
)
def test_each_flaw_gives_errors_as_large_as_on_a_chip(device):
    digital, x = nn.Linear(96, 64, bias=False), torch.eye(96)
    reading = Reading(age=3600, compensate_drift=True) if device.drifts else None
    robust = noise_aware(digital, device, reading=reading)
    on_chip = distance(deploy(robust, reading=reading)(x), digital(x))
    assert distance(robust(x), digital(x)) == pytest.approx(on_chip, rel=0.15)


def test_each_projection_of_attention_has_its_own_range():
    digital, x = nn.MultiheadAttention(32, 1, bias=False), torch.randn(1, 200, 32)
    digital.in_proj_weight.data[:64] *= 50  # with one key, only the values matter
    robust, exact = noise_aware(digital), digital(x, x, x)[0]
    on_chip = distance(deploy(robust)(x, x, x)[0], exact)
    assert distance(robust(x, x, x)[0], exact) == pytest.approx(on_chip, rel=0.2)


class Twins(nn.Module):
    def __init__(self, reentrant=None):
        super().__init__()
        self.a, self.b, self.reentrant = nn.Linear(6, 6, False), nn.Linear(6, 6, False), reentrant
        self.b.weight = self.a.weight

    def forward(self, x):
        def use(layer):
            return layer(x) if self.reentrant is None else checkpointed(layer)

        def checkpointed(layer):
            return checkpoint(lambda x: layer(x), x, use_reentrant=self.reentrant)

        return torch.stack([use(self.a), use(self.b), use(self.a)])


def test_tied_and_reused_weights_meet_one_chip_in_a_call():
    robust, x = noise_aware(Twins()), torch.rand(3, 6)
    first, tied, again = robust(x)
    assert first.equal(tied) and first.equal(again) and not first.equal(robust(x)[0])


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_meets_the_same_chip_again(reentrant):
    def gradients(reentrant):
        torch.manual_seed(0)
        robust, x = noise_aware(Twins(reentrant)), torch.rand(3, 6, requires_grad=True)
        (robust(x).square().sum() + robust(2 * x).sin().sum()).backward()
        return x.grad, robust.a.weight.grad

    torch.testing.assert_close(gradients(reentrant), gradients(None))


def tied_table():
    model = nn.Sequential(nn.Embedding(20, 8), nn.Linear(8, 20, bias=False))
    model[1].weight = model[0].weight
    return model


def test_a_digital_table_is_exact_though_its_tied_head_is_on_devices():
    digital, words = tied_table(), torch.arange(20)
    robust = noise_aware(digital, Memristor.preset("tbfe", spread=0.1))
    chip = deploy(robust)
    for model in (robust, chip, deploy(chip)):
        assert model[0](words).equal(digital[0](words)) and not model(words).equal(digital(words))
    loaded = convert(digital, chip[1].crossbar.memristor, state_dict=chip.state_dict())
    assert loaded(words).equal(chip(words))
    learning = convert(digital)
    for model in (robust, learning, convert(digital, state_dict=learning.state_dict())):
        assert model[0].weight is model[1].weight
    assert deploy(learning, "pcm")[0].weight.equal(learning[0].weight)


def test_deploy_remembers_the_filter_and_both_leave_the_same_layers_exact():
    digital, x = nn.Sequential(*(nn.Linear(8, 8) for _ in range(3))), torch.rand(2, 8)
    digital[1].weight = digital[0].weight
    with torch.no_grad():
        prune.l1_unstructured(digital[2], "weight", 0.5)
    robust = noise_aware(digital, filter=lambda name, _: name != "1")
    for model in (robust, deploy(robust), deploy(deploy(robust))):
        assert [a(x).equal(b(x)) for a, b in zip(model, digital, strict=True)] == [
            False,
            True,
            True,
        ]
    plain = noise_aware(digital[:2], filter=lambda name, _: name != "1")
    assert list(deploy(pickle.loads(pickle.dumps(plain))).digital_layers) == ["1"]
    assert list(deploy(nn.Sequential(plain, nn.Linear(8, 8))).digital_layers) == ["0.1"]
    assert not deploy(plain, filter=lambda *_: True).digital_layers
    assert not deploy(noise_aware(plain)).digital_layers


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("value", [0, 1e-20])
@pytest.mark.parametrize("device", ["pcm", Memristor.preset("tbfe", spread=0.1, read_noise=0.05)])
def test_a_layer_of_zeros_stays_quiet(device, value):
    digital, x = nn.Linear(64, 8, bias=False), torch.ones(4, 64)
    nn.init.constant_(digital.weight, value)
    chip = deploy(digital, device)
    others = deploy(chip), deploy(convert(digital, "ideal"), device), convert(digital, "pcm")
    for model in (chip, noise_aware(digital, device), *others):
        assert model(x).abs().max() < 1e-10
    assert convert(digital).crossbar.max_weight == 1  # which leaves it room to learn


@pytest.mark.parametrize("stop", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("make", [noise_aware, convert, lambda m: deploy(m, "pcm")])
def test_a_forward_that_is_stopped_anywhere_leaves_the_model_whole(make, stop):
    class Stopping(torch.overrides.TorchFunctionMode):
        def __init__(self, after):
            self.left = after

        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function in (torch.gru, torch.randn_like, torch.matmul, torch.Tensor.matmul):
                self.left -= 1
                if self.left < 0:
                    raise stop
            return function(*args, **kwargs or {})

    digital, x = nn.Sequential(nn.Linear(3, 3), nn.GRU(3, 2)), torch.rand(2, 1, 3)
    model, stops = make(digital), 0
    names = [set(vars(module)) for module in model.modules()]
    for after in range(7):
        try:
            with Stopping(after):
                model(x)
        except stop:
            stops += 1
        assert [set(vars(module)) for module in model.modules()] == names
        assert distance(deploy(copy.deepcopy(model), "ideal")(x)[0], digital(x)[0]) < 0.5
    assert stops


def test_it_keeps_the_signature_and_works_under_torch_func():
    robust = noise_aware(nn.Linear(4, 4), Memristor.preset("tbfe", spread=0.1))
    assert list(inspect.signature(robust.forward).parameters) == ["input"]
    x = torch.rand(2, 4)
    found = torch.func.grad(lambda p: torch.func.functional_call(robust, p, x).sum())(
        dict(robust.named_parameters())
    )
    assert distance(found["weight"], x.sum(0).expand(4, 4)) < 0.2


def test_an_eval_mode_copy_exports_as_the_digital_model_does():
    digital, x = nn.Sequential(nn.Linear(4, 4)), torch.rand(2, 4)
    assert torch.export.export(noise_aware(digital).eval(), (x,)).module()(x).equal(digital(x))


def test_a_sample_of_a_large_layer_gives_its_outputs_the_errors_of_a_chip():
    digital, x = nn.Linear(200, 300, bias=False), torch.rand(50, 200)
    digital.weight.data[:, ::2] = 0
    robust = noise_aware(digital, Memristor.preset("tbfe", levels=32, spread=0.3, stuck_low=0.1))
    chip = deploy(robust)
    for input in (x, torch.eye(200)):
        on_chip = distance(chip(input), digital(input))
        assert distance(robust(input), digital(input)) == pytest.approx(on_chip, rel=0.2)
