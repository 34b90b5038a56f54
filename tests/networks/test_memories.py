import math

import pytest
import torch

from memtorch_eqprop.networks import (
    GradientNetwork,
    KuramotoNetwork,
    PiecewiseNetwork,
    RateNetwork,
    Solver,
    van_der_pol,
)


@pytest.mark.parametrize("kind", [GradientNetwork, KuramotoNetwork])
def test_a_step_goes_down_the_gradient_of_the_energy(kind):
    network = kind(9, init_scale=1, solver=Solver("euler", steps=1, step_size=1))
    input, state = torch.randn(4, 9), torch.randn(4, 9, requires_grad=True)
    network.energy(input, network.read(), network.states(state)).sum().backward()
    torch.testing.assert_close(network.relax(input, start=[state]).states[0], state - state.grad)


def test_kuramoto_is_the_sum_of_sines():
    network = KuramotoNetwork(7, symmetric=False, solver=Solver("euler", steps=1, step_size=1))
    psi, w = 3 * torch.randn(1, 7), network.layer.crossbar.weight()
    torch.testing.assert_close(network.relax(psi).states[0], psi + (w * (psi - psi.T).sin()).sum(1))


def test_a_band_leaves_out_far_connections_and_no_unit_feeds_itself():
    present = RateNetwork(6, band=2).layer.crossbar.g_pos > 0
    assert present.tolist() == [[0 < abs(i - j) <= 2 for j in range(6)] for i in range(6)]


def test_a_network_that_does_not_settle_says_so():
    network = PiecewiseNetwork(2, memristor="ideal")
    network.layer.set_weight(torch.full((2, 2), -50.0))
    with pytest.warns(RuntimeWarning, match="did not settle"):
        assert not network.relax(torch.zeros(1, 2), start=[torch.ones(1, 2)]).settled
    with pytest.warns(RuntimeWarning, match="diverged"):
        network.relax(torch.full((1, 2), math.nan))
    with pytest.raises(ValueError, match="cannot be swept"):
        network.relax(torch.zeros(1, 2), solver=Solver())


def test_van_der_pol_units_start_at_their_drivers_phases_and_lock_by_the_couplings_sign():
    start = torch.tensor([[1.0, -2.0, 3.0]])
    free = van_der_pol(torch.zeros(3, 3), start)
    torch.testing.assert_close(free.phases[-1], start, atol=0.1, rtol=0)
    for sign in (1, -1):
        run = van_der_pol(sign * (1 - torch.eye(2)), torch.tensor([[0.0, 1.5]]))
        assert run.phases[-1].diff().cos().item() == pytest.approx(sign, abs=1e-3) and run.settled
    with pytest.warns(RuntimeWarning, match="more periods"):
        van_der_pol(1 - torch.eye(2), torch.tensor([[0.0, 1.5]]), periods=1)


def test_weakly_coupled_van_der_pol_units_follow_the_phase_model():
    weight, coupling = 1 - torch.eye(2), 0.002
    run = van_der_pol(weight, torch.tensor([[0.0, 2.0]]), coupling=coupling, mu=0.05)
    half_gap = (run.phases[:, 0].diff()[:, 0] / 2).tan()
    # Averaging gives d psi_i / dt = K sin(psi_j - psi_i) / 2, so this decays at the rate K.
    rate = (half_gap[0] / half_gap[20]).log() / (2 * math.pi * run.periods[20])
    assert rate == pytest.approx(coupling, rel=0.05)
