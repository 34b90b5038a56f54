"""The convolutions against torch's."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import memtorch_eqprop
from memtorch_eqprop import MemristiveConv2d, Reading, in_situ, usage

FINE = Reading(input_range=1e6, output_range=1e6, tile=5)  # the analog path, with nothing to lose


@st.composite
def arguments(draw):
    axes, groups = draw(st.integers(1, 3)), draw(st.integers(1, 3))

    def per_axis(low, high):
        return draw(st.integers(low, high) | st.tuples(*[st.integers(low, high)] * axes))

    padding = draw(st.sampled_from(["same", "valid", None])) or per_axis(0, 2)
    return axes, {
        "in_channels": groups * draw(st.integers(1, 2)),
        "out_channels": groups * draw(st.integers(1, 2)),
        "kernel_size": per_axis(1, 3),
        "stride": 1 if padding == "same" else per_axis(1, 3),
        "padding": padding,
        "dilation": per_axis(1, 2),
        "groups": groups,
        "bias": draw(st.booleans()),
        "padding_mode": draw(st.sampled_from(["zeros", "reflect", "replicate", "circular"])),
    }


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("reading", [None, FINE])
@given(arguments(), st.sampled_from([(), (0,), (2,)]))
def test_outputs_and_gradients_match_torch(reading, drawn, batch):
    axes, options = drawn
    kind = getattr(memtorch_eqprop, f"MemristiveConv{axes}d")
    ours = kind(*options.values(), None, torch.float64, reading=reading)
    theirs = getattr(nn, f"Conv{axes}d")(**options).double()
    theirs.load_state_dict(dict(ours.named_parameters()))
    x = torch.randn(*batch, options["in_channels"], *(7, 6, 8)[:axes]).double().requires_grad_()
    results = []
    for layer in (ours, theirs):
        y = layer(x)
        results.append([y, *torch.autograd.grad(y.sin().sum(), [x, *layer.parameters()])])
    torch.testing.assert_close(*results)


def test_forward_reads_the_conductances():
    layer = MemristiveConv2d(1, 1, 2, bias=False)
    layer.crossbar.g_pos.fill_(40e-6)
    layer.crossbar.g_neg.fill_(10e-6)
    assert layer(torch.ones(1, 2, 2)).item() == pytest.approx(4 * 30e-6 * layer.crossbar.gain)


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_it_learns_an_edge_filter_by_pulses(layout):
    layer = MemristiveConv2d(2, 1, 2).to(memory_format=layout)
    optimizer = in_situ(torch.optim.SGD(layer.parameters(), 0.1), layer)
    x = torch.randn(16, 2, 6, 6)
    for _ in range(100):
        optimizer.zero_grad()
        (loss := (layer(x) - x[:, :1, 1:].diff()).square().mean()).backward()
        optimizer.step()
    assert loss < 0.01 and usage(layer).pulses > 0
