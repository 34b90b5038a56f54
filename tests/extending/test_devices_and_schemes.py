"""A user's device model, update scheme or crossbar is obeyed on every path."""

import copy
import io
from dataclasses import dataclass

import pytest
import torch
from helpers import assert_same_state
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from examples.leaky_scheme import LeakyCapacitor
from examples.vteam import VTEAM
from memtorch_eqprop import (
    DeviceModel,
    EqProp,
    HopfieldNetwork,
    InputError,
    MemristiveLinear,
    Memristor,
    Programming,
    UpdateScheme,
    convert,
    in_situ,
    usage,
)
from memtorch_eqprop.crossbar import Crossbar, Write
from memtorch_eqprop.learning import Force, RecursiveLeastSquares, SignDelta
from memtorch_eqprop.learning.training import train
from memtorch_eqprop.networks import GradientNetwork, Reservoir
from memtorch_eqprop.ops import kernels

pytestmark = pytest.mark.filterwarnings("error")
X = torch.linspace(0, 99, 80).sin().view(20, 4)


def by_optimizer(make):
    model = make(MemristiveLinear(4, 3))
    model(X.to(model.weight)).sum().backward()
    in_situ(torch.optim.SGD(model.parameters(), 1), model).step()
    return model


def by_eqprop(make):
    model = make(EqProp(HopfieldNetwork([4, 8, 4])))
    model.train_sgd(X, X, batch_size=5, rate=0.5)
    return model


def by_memory_rule(make):
    model = make(EqProp(GradientNetwork(4), estimator="one-sided"))
    x = X.to(model.network.layer.weight)
    train(model, x, x.flip(1), batch_size=5, optimizer=dict.fromkeys(model.parameters(), 1))
    return model


def by_learn(build, *data):
    def run(make):
        model = make(build())
        model.learn(*data)
        return model

    return run


PATHS = {
    "optimizer": by_optimizer,
    "eqprop": by_eqprop,
    "memory": by_memory_rule,
    "force": by_learn(lambda: Force(Reservoir(9)), X[:, :1]),
    "least squares": by_learn(lambda: RecursiveLeastSquares(MemristiveLinear(4, 4, False)), X, X),
    "readout": by_learn(lambda: SignDelta(MemristiveLinear(4, 4, False)), X, X.argmax(1)),
}
paths = pytest.mark.parametrize("path", PATHS)


def each_crossbar(change, dtype=torch.float32):
    def make(model):
        for layer in [m for m in model.modules() if hasattr(m, "crossbar")]:
            change(layer.crossbar)
        return model.to(dtype)

    return make


class Deaf(Crossbar):
    def program(self, change):
        pass


class Silent(UpdateScheme):
    def forward(self, request, write):
        write.pulse()


@dataclass(frozen=True, kw_only=True)
class Scaled(Memristor):
    share: float = 1.0

    def pulse(self, g, count, devices, random):
        return g.lerp(super().pulse(g, count, devices, random), self.share)


def scaled(share):
    def change(crossbar):
        crossbar.memristor = Scaled(**crossbar.memristor.describe(), share=share)

    return change


@paths
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "change",
    [
        lambda crossbar: setattr(crossbar, "__class__", Deaf),
        lambda crossbar: setattr(crossbar, "program", lambda change: None),
        lambda crossbar: setattr(crossbar, "programming", Silent()),
        scaled(0),
    ],
    ids=["crossbar", "method", "scheme", "device"],
)
def test_an_override_that_moves_nothing_is_obeyed(path, change, dtype):
    before = []

    def weights(model):
        return torch.cat([m.weight().flatten() for m in model.modules() if isinstance(m, Crossbar)])

    def noting(make):
        return lambda model: before.append(weights(make(model))) or model

    assert not weights(PATHS[path](noting(lambda model: model.to(dtype)))).equal(before[0])
    assert weights(PATHS[path](noting(each_crossbar(change, dtype)))).equal(before[1])


@paths
def test_a_subclass_that_changes_nothing_gives_the_kernels_result_and_a_reason(path):
    with kernels.watching() as paths:
        general = PATHS[path](each_crossbar(scaled(1)))
    torch.manual_seed(0)
    fused = PATHS[path](lambda model: model)
    assert list(paths.reasons) == ["Scaled has no kernel"]
    assert usage(general) == usage(fused)
    torch.testing.assert_close(list(general.parameters()), list(fused.parameters()))


@given(st.floats(0.2, 2.4), st.integers(-20, 20))
def test_the_vteam_example_follows_its_differential_equation(volts, count):
    model = VTEAM(set_voltage=volts, reset_voltage=-volts, rate_spread=0, k_on=-5e3, k_off=8e3)
    crossbar = Crossbar(torch.zeros(1, dtype=torch.float64), model)
    ratio, start = model.g_max / model.g_min, crossbar.g_pos.clone()
    Write(crossbar).pulse(positive=count)

    rate = (model.k_on if count > 0 else model.k_off) * max(volts - 1, 0) ** 3
    first = float((model.g_max / start).log() / torch.tensor(ratio).log())
    w = solve_ivp(lambda t, w: [rate], (0, abs(count) * 1e-6), [first]).y[0, -1].clip(0, 1)
    assert float(crossbar.g_pos) == pytest.approx(model.g_max * ratio**-w, rel=1e-5)
    assert crossbar.pulses.flatten().tolist() == [abs(count), 0]


def trained(layer, steps=5):
    optimizer = in_situ(torch.optim.SGD(layer.parameters(), 0.1), layer)
    for _ in range(steps):
        optimizer.zero_grad()
        (layer(X) - X[:, :3]).square().mean().backward()
        optimizer.step()
    return layer


def reloaded(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize(
    "device", [VTEAM(alpha=2), Scaled.preset("tbfe", share=0.7, cycle_noise=1)]
)
def test_its_state_loads_and_goes_on_bit_for_bit(device, tmp_path):
    def make(memristor=device):
        return MemristiveLinear(4, 3, memristor=memristor, programming=LeakyCapacitor(0.1))

    original = trained(make())
    device.save(tmp_path / "mine.yaml")
    other = make(tmp_path / "mine.yaml")
    other.load_state_dict(reloaded(original.state_dict()))
    assert other.crossbar.scheme.charge.any() and reloaded(device) == device
    assert_same_state(trained(other).state_dict(), trained(original).state_dict())


def test_its_weights_move_to_a_built_in_device_and_scheme_with_a_warning_for_each():
    original = trained(MemristiveLinear(4, 3, memristor=VTEAM(), programming=LeakyCapacitor()))
    other = MemristiveLinear(4, 3)
    with pytest.warns(UserWarning, match="another memristor"), pytest.warns(match="another update"):
        other.load_state_dict(original.state_dict())
    torch.testing.assert_close(other.weight, original.weight, atol=0.02, rtol=0)


def test_each_crossbar_has_a_scheme_of_its_own_and_a_second_array_is_counted():
    class Mirrored(LeakyCapacitor):
        def setup(self, crossbar):
            super().setup(crossbar)
            self.second = Crossbar(torch.zeros_like(crossbar.g_pos))

        def forward(self, request, write):
            self.second.program(request)
            super().forward(request, write)

    model = convert(
        torch.nn.Sequential(torch.nn.Linear(4, 5), torch.nn.Linear(5, 3)), programming=Mirrored()
    )
    twin = copy.deepcopy(trained(model))
    crossbars = [layer.crossbar for layer in twin]
    assert [c.scheme.charge.shape for c in crossbars] == [(5, 4), (3, 5)]
    second = sum(int(c.scheme.second.pulses.sum()) for c in crossbars)
    assert usage(twin).pulses == sum(int(c.pulses.sum()) for c in crossbars) + second > second > 0


def test_mistakes_are_named():
    class Fractional(UpdateScheme):
        def forward(self, request, write):
            write.pulse(request / write.step)

    class Subclassed(Programming):
        pass

    @dataclass(frozen=True, kw_only=True)
    class Tabled(VTEAM):
        table: object = None

    for options, message in [
        ({"programming": Fractional()}, "whole, finite numbers"),
        ({"programming": UpdateScheme()}, "Define its forward"),
        ({"memristor": DeviceModel(g_min=1e-6, g_max=1e-4, levels=999)}, "Define its pulse"),
        ({"memristor": Scaled.preset("tbfe", share=float("nan"))}, "no NaN"),
        ({"memristor": {"class_path": "nowhere.Nothing"}}, "not imported"),
    ]:
        with pytest.raises(InputError, match=message):
            trained(MemristiveLinear(4, 3, **options))
    with pytest.raises(InputError, match=r"Tabled\.table cannot be saved"):
        Tabled(table=print)
    with pytest.warns(UserWarning, match="subclass UpdateScheme"):
        MemristiveLinear(4, 3, programming=Subclassed())
    with pytest.warns(UserWarning, match="Silent has no effect"):
        MemristiveLinear(4, 3, memristor="ideal", programming=Silent())


def test_values_that_would_be_lost_are_refused_or_kept():
    class Undecorated(Memristor):
        spread = 0.3

    with pytest.raises(InputError, match=r"Undecorated\.spread is no field"):
        Undecorated.preset("tbfe")
    scheme = LeakyCapacitor(0.2)
    scheme.leak = 0.5
    assert scheme.describe()["init_args"] == {"leak": 0.5}
