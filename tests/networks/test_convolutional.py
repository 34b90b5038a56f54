import copy

import pytest
import torch
from helpers import assert_near, assert_same_state, needs_kernels, with_threads
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

from memtorch_eqprop import EqProp, Reading, Solver, in_situ, reference_only, usage
from memtorch_eqprop.networks import ConvHopfieldNetwork
from memtorch_eqprop.ops import kernels


def network(method="sweep", **options):
    solver = Solver(method, steps=5000, tolerance=1e-13)
    return ConvHopfieldNetwork(
        (2, 13, 12), [3, 4], [6, 3], kernel_size=3, solver=solver, **options
    ).double()


def unrolled(x, parameters):
    """The fixed point of the energy, written anew and differentiable by plain autograd."""
    (w1, w2, w3, w4), (b1, b2, b3, b4) = parameters[::2], parameters[1::2]
    states = [
        x.new_zeros(len(x), *shape, requires_grad=True)
        for shape in ((3, 5, 5), (4, 1, 1), (6,), (3,))
    ]
    for _ in range(150):
        a, b, c, d = states = [state.clone() for state in states]  # for partial derivatives
        coupling = (
            (a * functional.max_pool2d(functional.conv2d(x, w1, b1), 2)).sum()
            + (b * functional.max_pool2d(functional.conv2d(a, w2, b2), 2)).sum()
            + (c * functional.linear(b.flatten(1), w3, b3)).sum()
            + (d * functional.linear(c, w4, b4)).sum()
        )
        fields = torch.autograd.grad(coupling, states, create_graph=True)
        states = [*(field.clamp(0, 1) for field in fields[:-1]), fields[-1]]
    return states[-1]


@pytest.mark.parametrize("estimator", ["one-sided", "centred"])
@pytest.mark.parametrize("method", ["sweep", "euler"])
def test_nudging_gives_the_exact_gradient(estimator, method):
    net, labels = network(method), torch.arange(5) % 3
    x = torch.randn(5, 2, 13, 12, dtype=torch.float64, requires_grad=True)
    parameters = [x, *net.parameters()]
    exact = unrolled(x, parameters[1:])
    expected = torch.autograd.grad(functional.cross_entropy(exact, labels), parameters)
    output = EqProp(net, estimator=estimator, nudge=1e-5)(x)
    torch.testing.assert_close(output, exact)
    functional.cross_entropy(output, labels).backward()
    for parameter, gradient in zip(parameters, expected, strict=True):
        assert (parameter.grad - gradient).norm() < 0.01 * gradient.norm()


def test_sweeps_never_raise_the_energy():
    net, x = network(init_scale=2), torch.rand(6, 2 * 13 * 12)
    rests = [net.relax(x, solver=Solver(steps=steps)).states for steps in range(1, 8)]
    energies = torch.stack([net.energy(x, net.read(), states) for states in rests])
    assert (energies.diff(dim=0) <= 1e-12).all() and (energies[-1] < energies[0]).all()


def test_the_analog_path_relaxes_to_the_same_rest():
    net, x = network(), torch.rand(4, 2, 13, 12)
    analog = network(reading=Reading(output_range=1e6, tile=4))
    analog.load_state_dict(net.state_dict())
    torch.testing.assert_close(analog.relax(x).states, net.relax(x).states)


def test_train_sgd_is_in_situ_sgd():
    ours, x, target = EqProp(network()), torch.rand(10, 2, 13, 12), torch.rand(10, 3)
    theirs = copy.deepcopy(ours)
    ours.train_sgd(x, target, batch_size=4, rate=0.5)
    optimizer = in_situ(torch.optim.SGD(theirs.parameters(), 0.5), theirs)
    for inputs, targets in zip(x.split(4), target.split(4), strict=True):
        optimizer.zero_grad()
        ((theirs(inputs) - targets).square().sum(1).mean() / 2).backward()
        optimizer.step()
    assert_near(ours.state_dict(), theirs.state_dict(), 1e-9)
    assert ours.network.layers[-1].crossbar.pulses.any()


def test_too_many_layers_for_the_image_are_refused():
    with pytest.raises(ValueError, match="after convolution 3"):
        ConvHopfieldNetwork((1, 28, 28), [4, 4, 4], [10])


@pytest.mark.parametrize("padding", [1, 2])
@pytest.mark.parametrize("reading", [None, Reading(output_range=1e6, tile=4)])
def test_padding_gives_the_exact_gradient(padding, reading):
    options = {"solver": Solver(steps=500, tolerance=1e-13), "reading": reading}
    net = ConvHopfieldNetwork((2, 7, 6), [3, 4], [3], kernel_size=3, padding=padding, **options)
    x, labels = torch.randn(5, 2, 7, 6, dtype=torch.float64), torch.arange(5) % 3
    w1, b1, w2, b2, w3, b3 = parameters = list(net.double().parameters())

    def pooled(below, weight, bias):
        padded = functional.pad(below, [padding] * 4)
        return functional.max_pool2d(functional.conv2d(padded, weight, bias), 2)

    states = [x.new_zeros(5, *shape, requires_grad=True) for shape in net.shapes[1:]]
    for _ in range(150):
        a, b, c = states = [state.clone() for state in states]
        coupling = (a * pooled(x, w1, b1)).sum() + (b * pooled(a, w2, b2)).sum()
        coupling = coupling + (c * functional.linear(b.flatten(1), w3, b3)).sum()
        fields = torch.autograd.grad(coupling, states, create_graph=True)
        states = [fields[0].clamp(0, 1), fields[1].clamp(0, 1), fields[2]]
    expected = torch.autograd.grad(functional.cross_entropy(states[-1], labels), parameters)
    output = EqProp(net, nudge=1e-5)(x)
    torch.testing.assert_close(output, states[-1])
    functional.cross_entropy(output, labels).backward()
    for parameter, gradient in zip(parameters, expected, strict=True):
        assert (parameter.grad - gradient).norm() < 0.01 * gradient.norm()


@needs_kernels
@given(
    st.integers(1, 3),
    st.lists(st.sampled_from([1, 5, 17, 32]), min_size=1, max_size=2),
    st.sampled_from([[3], [19, 11]]),
    st.sampled_from([(1, 2, 0), (3, 1, 1), (3, 2, 0), (2, 3, 1), (4, 2, 3)]),
    st.sampled_from(["centred", "random-sign"]),
)
def test_the_kernels_agree_with_the_definition(planes, channels, sizes, windows, estimator):
    torch.manual_seed(0)
    options = dict(zip(("kernel_size", "pool_size", "padding"), windows, strict=True))
    options |= {"memristor": "ideal", "solver": Solver(steps=4), "clip_output": planes == 2}
    net = ConvHopfieldNetwork((planes, 11, 13), channels, sizes, init_scale=0.5, **options)
    ours, x, target = (
        EqProp(net, estimator=estimator),
        torch.randn(13, planes, 11, 13),
        torch.rand(13, sizes[-1]),
    )
    theirs, threaded = copy.deepcopy(ours), copy.deepcopy(ours)

    def results(rule):
        free = rule.network.relax(x)
        again = rule.network.relax(x, start=free.states, target=target, nudge=0.3)
        trained = rule.train_sgd(x, target, batch_size=10, rate=0.002)
        # A residual is a difference of states, and is compared at their size.
        rests = [rest._replace(residual=1 + rest.residual) for rest in (free, again)]
        return rests, trained[0], 1 + trained[1], list(rule.parameters()), usage(rule).metrics()

    with reference_only():
        wanted = results(theirs)
    assert_near((got := results(ours))[:-1], wanted[:-1], 1e-4)
    assert got[-1] == pytest.approx(wanted[-1], rel=1e-4, abs=0)
    with with_threads(3):
        results(threaded)
    assert_same_state(threaded.state_dict(), ours.state_dict())


@needs_kernels
def test_the_kernel_sends_the_pulses_of_the_definition():
    ours = EqProp(network().float())
    ours.network.solver = Solver(steps=30, tolerance=1e-4)
    theirs, x, target = copy.deepcopy(ours), torch.rand(12, 2, 13, 12), torch.rand(12, 3)
    with kernels.watching() as paths:
        ours.train_sgd(x, target, batch_size=4, rate=0.5)
    with reference_only():
        theirs.train_sgd(x, target, batch_size=4, rate=0.5)
    assert not paths.reasons and usage(ours).pulses > 20
    assert usage(ours).metrics() == pytest.approx(usage(theirs).metrics(), rel=0.02)
