"""A device's fields say what they are, and what values they may have."""

from dataclasses import dataclass, fields, replace

import pytest

from memtorch_eqprop import DeviceModel, InputError, Memristor
from memtorch_eqprop.devices import setting


@dataclass(frozen=True, kw_only=True)
class Leaky(DeviceModel):
    leak: float = setting(0.1, flaw="leak")
    retained: float = setting(0.9, flaw="leak", flawless=1.0)
    read_noise: float = 0.02


def test_a_class_of_ones_own_names_its_flaws_and_inherits_the_others():
    model = Leaky(g_min=0, g_max=1e-5, levels=8)
    flaws = {group: changes for group, changes in model.flaws().items() if changes}
    assert flaws == {"noise": {"read_noise": 0}, "leak": {"leak": 0, "retained": 1}}
    assert not any(replace(model, **flaws["noise"], **flaws["leak"]).flaws().values())
    with pytest.raises(InputError, match="read_noise must be"):
        replace(model, read_noise=2)


def test_removing_every_flaw_leaves_the_plain_device():
    plain = Memristor.preset("tbfe")
    groups = ("noise", "bend", "spread", "yield")
    some = {name: 0.1 for name in plain.fields_for(*groups) if not name.startswith("curve")}
    model = replace(plain, **some | {"abrupt_reset": True}, endurance=9, half_select=True)
    for changes in model.flaws().values():
        assert changes
        model = replace(model, **changes)
    assert model == plain


def test_a_notebook_shows_what_is_not_at_its_default():
    page = Memristor.preset("tbfe", spread=0.125)._repr_html_()
    assert "<th>spread</th><td>0.125</td>" in page and "cycle_noise" not in page


@pytest.mark.parametrize("name", [field.name for field in fields(Memristor)])
def test_every_field_refuses_a_word(name):
    with pytest.raises(InputError, match=name):
        replace(Memristor.preset("tbfe"), **{name: "much"})
