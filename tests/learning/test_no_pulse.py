"""A loop under `in_situ` that sends no pulse says so, and only then."""

import warnings

import pytest
import torch
from torch import nn

from memtorch_eqprop import convert, in_situ
from memtorch_eqprop.crossbar import TikiTakaV2
from memtorch_eqprop.crossbar.programming.base import NAMED


def said(programming, rates, steps=20, memristor="pcmo", frozen=False, warm_up=False, size=1):
    """Returns the warnings of silence from training two layers at these rates."""
    torch.manual_seed(0)
    model = convert(
        nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 2)), memristor, programming=programming
    )
    model[0].requires_grad_(not frozen)
    groups = [{"params": a.parameters(), "lr": rate} for a, rate in zip(model, rates, strict=True)]
    optimizer = in_situ(torch.optim.SGD(groups), model)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for x in size * torch.randn(steps, 4, 8):
            optimizer.zero_grad()
            (model(x) - x[:, :2] - 1).square().mean().backward()
            optimizer.step()
            for group in optimizer.param_groups if warm_up else ():
                group["lr"] *= 2
    return [str(each.message) for each in caught if "no pulse" in str(each.message)]


@pytest.mark.parametrize("scheme", NAMED)
def test_a_layer_without_pulses_is_named_once_and_the_remedy_works(scheme):
    (message,) = said(scheme, [1e-9, 0.2])
    assert "Layer '0' has had no pulse" in message and "raise the learning rate" in message
    assert "'1'" not in message and not said(scheme, [0.2, 0.2])


def test_pulses_on_the_fast_array_alone_do_not_count():
    (message,) = said(TikiTakaV2(transfer_rate=1e-5), [0.1, 0.1])
    assert "only the fast array" in message and "transfer_rate" in message and "'1'" in message


def test_a_gradient_of_zero_is_named_as_the_cause_but_not_at_once():
    assert not said("accumulate", [0.1, 0.1], size=0)
    assert "gradient is zero" in said("accumulate", [0.1, 0.1], 100, size=0)[0]


def test_there_is_no_false_alarm():
    assert not said("accumulate", [1e-9, 0.1], frozen=True)
    assert not said("tiki-taka", [0, 0.1])
    assert not said("accumulate", [1e-9, 1e-9], memristor="ideal")
    assert not said("accumulate", [1e-8, 1e-8], 24, warm_up=True)
