import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from memtorch_eqprop import HopfieldNetwork, Solver

sizes = st.lists(st.integers(2, 20), min_size=2, max_size=5)


def network(sizes, **options):
    torch.manual_seed(0)
    return HopfieldNetwork(sizes, memristor="ideal", init_scale=0.4, **options)


def slopes(net, x, states):
    states = [state.clone().requires_grad_() for state in states]
    return torch.autograd.grad(net.energy(x, net.read(), states).sum(), states)


@given(sizes, st.booleans())
def test_an_euler_step_is_the_papers_equation_21(sizes, clip_output):
    net, x = network(sizes, clip_output=clip_output), torch.rand(3, sizes[0])
    start = [torch.rand(3, n) for n in sizes[1:]]
    expected = [s - 0.5 * slope for s, slope in zip(start, slopes(net, x, start), strict=True)]
    clipped = len(expected) - (not clip_output)
    expected[:clipped] = [state.clamp(0, 1) for state in expected[:clipped]]
    got = net.relax(x, start=start, solver=Solver("euler", steps=1))
    torch.testing.assert_close(list(got.states), expected)


@given(sizes)
def test_sweeps_never_raise_the_energy(sizes):
    net, x = network(sizes), torch.rand(3, sizes[0])
    rests = [net.relax(x, solver=Solver(steps=n)).states for n in range(1, 6)]
    energies = torch.stack([net.energy(x, net.read(), states) for states in rests])
    assert (energies.diff(dim=0) <= 1e-6).all()


@given(sizes, st.sampled_from(["sweep", "euler"]), st.sampled_from([torch.float32, torch.float64]))
def test_the_rest_is_a_minimum_within_the_bounds(sizes, method, dtype):
    net = network(sizes, clip_output=True, solver=Solver(method, steps=2000, tolerance=1e-6)).to(
        dtype
    )
    x = torch.rand(6, sizes[0], dtype=dtype)
    rest = net.relax(x)
    assert rest.settled.all() and (rest.steps < 2000).all() and (rest.residual <= 1e-6).all()
    for state, slope in zip(rest.states, slopes(net, x, rest.states), strict=True):
        torch.testing.assert_close((state - slope).clamp(0, 1), state, atol=1e-5, rtol=0)


def test_a_sample_does_not_depend_on_its_batch():
    net = network([8, 40, 30, 3], solver=Solver(steps=99, tolerance=1e-4))
    x = torch.randn(9, 8) * torch.logspace(-2, 1, 9)[:, None]
    together = net.relax(x)
    assert len(together.steps.unique()) > 1
    torch.testing.assert_close(
        together.output, torch.cat([net(row[None]) for row in x]), atol=1e-6, rtol=0
    )
    assert net(x[:0]).shape == (0, 3)


def test_failing_to_settle_is_reported():
    net, x = network([4, 9, 2]), torch.rand(3, 4)
    with pytest.warns(RuntimeWarning, match="did not settle"):
        rest = net.relax(x, solver=Solver(steps=2, tolerance=1e-9))
    assert rest.steps.tolist() == [2] * 3 and not rest.settled.any()
    x[1, 0] = torch.nan
    with pytest.warns(RuntimeWarning, match="diverged"):
        rest = net.relax(x, solver=Solver(steps=1_000_000, tolerance=1e-5))
    assert rest.settled.tolist() == [True, False, True] and rest.steps.max() < 100


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match=r"input must have shape \(batch, 4\)"):
        network([4, 2])(torch.rand(3, 5))
    with pytest.raises(ValueError, match="max_weight has 1 values for 2"):
        network([4, 3, 2], max_weight=[1.0])
